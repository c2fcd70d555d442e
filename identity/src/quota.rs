//! A server's total of something that clients make it hold, and each principal's share of that.

use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

/// Why more cannot be held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Exceeded {
    #[error("the server's total of {0} is reached")]
    Total(usize),
    #[error("this principal's share of {0} is reached (see principal_share)")]
    Share(usize),
}

/// Clones count against the same total.
#[derive(Clone)]
pub struct Quota(Arc<Mutex<Ledger>>);

struct Ledger {
    total: usize,
    share: usize,
    used: usize,
    used_by: HashMap<Arc<str>, usize>,
}

impl Quota {
    /// One principal may hold the fraction `share` of `total`.
    pub fn new(total: usize, share: f64) -> Self {
        let share = (total as f64 * share).ceil() as usize;
        Self(Arc::new(Mutex::new(Ledger { total, share, used: 0, used_by: HashMap::new() })))
    }

    /// An empty hold. Without security there are no principals, and only the total applies.
    pub fn hold(&self, principal: Option<&str>) -> Hold {
        Hold { quota: self.clone(), principal: principal.map(Arc::from), amount: 0 }
    }

    pub fn used(&self) -> usize {
        self.0.lock().used
    }
}

/// What one connection holds of a [`Quota`]. Dropping it gives that back.
pub struct Hold {
    quota: Quota,
    principal: Option<Arc<str>>,
    amount: usize,
}

impl Hold {
    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Holds `more`, or nothing more if that is past a limit.
    pub fn grow(&mut self, more: usize) -> Result<(), Exceeded> {
        if more == 0 {
            return Ok(());
        }
        let mut ledger = self.quota.0.lock();
        if more > ledger.total - ledger.used {
            return Err(Exceeded::Total(ledger.total));
        }
        if let Some(principal) = &self.principal {
            let before = ledger.used_by.get(principal).copied().unwrap_or(0);
            if before + more > ledger.share {
                return Err(Exceeded::Share(ledger.share));
            }
            ledger.used_by.insert(principal.clone(), before + more);
        }
        ledger.used += more;
        self.amount += more;
        Ok(())
    }

    pub fn shrink(&mut self, less: usize) {
        let less = less.min(self.amount);
        if less == 0 {
            return;
        }
        self.amount -= less;
        let mut ledger = self.quota.0.lock();
        ledger.used -= less;
        let Some(principal) = &self.principal else { return };
        match ledger.used_by.get_mut(principal) {
            Some(used) if *used > less => *used -= less,
            _ => drop(ledger.used_by.remove(principal)),
        }
    }

    /// Holds exactly `amount`, or what it held before if that is past a limit.
    pub fn resize(&mut self, amount: usize) -> Result<(), Exceeded> {
        self.shrink(self.amount.saturating_sub(amount));
        self.grow(amount - self.amount)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shrink(self.amount);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_principal_leaves_room_for_the_others_over_all_its_connections() {
        let quota = Quota::new(100, 0.75);
        let mut first = quota.hold(Some("ann"));
        let mut second = quota.hold(Some("ann"));
        assert_eq!(first.grow(70), Ok(()));
        assert_eq!(second.grow(6), Err(Exceeded::Share(75)));
        assert_eq!(second.grow(5), Ok(()));

        let mut other = quota.hold(Some("bob"));
        assert_eq!(other.grow(26), Err(Exceeded::Total(100)));
        assert_eq!(other.grow(25), Ok(()));

        drop(first);
        assert_eq!(second.resize(75), Ok(()));
        assert_eq!(second.resize(1), Ok(()));
        assert_eq!(quota.used(), 26);
    }

    #[test]
    fn without_principals_only_the_total_applies() {
        let quota = Quota::new(100, 0.5);
        let mut hold = quota.hold(None);
        assert_eq!(hold.grow(100), Ok(()));
        assert_eq!(hold.grow(1), Err(Exceeded::Total(100)));
    }
}
