//! Which socket a spinning core reads by itself.
//!
//! Data reaches a ring through a wake-up and then an entry into the kernel. Polling with `recv` saves
//! about a microsecond of that, but costs a system call each turn, so only one socket gets it, and
//! only while it is busy with short messages.

use super::io::Token;

/// The receipts in a row that make a socket the favourite.
pub(super) const STREAK: u32 = 32;
/// The turns without a receipt that end a streak: a few milliseconds.
pub(super) const QUIET_TURNS: u32 = 16_384;
/// A longer receipt is part of a bulk stream, whose sender polling would only hold up.
pub(super) const SHORT_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Favourite {
    token: Token,
    streak: u32,
    quiet: u32,
}

impl Favourite {
    pub fn get(&self) -> Option<Token> {
        (self.streak == STREAK).then_some(self.token)
    }

    /// Notes a receipt, and says whether it has made its socket the favourite.
    pub fn heard(&mut self, token: Token, length: usize) -> bool {
        let is_open = self.streak < STREAK;
        if is_open && token != self.token {
            (self.token, self.streak) = (token, 0);
        }
        if token == self.token && length > SHORT_BYTES {
            self.quiet = QUIET_TURNS;
        } else if token == self.token {
            (self.streak, self.quiet) = (self.streak + u32::from(is_open), 0);
        }
        is_open && self.streak == STREAK
    }

    /// Notes a turn. Gives the socket that is no longer the favourite, if it is quiet or the core sleeps.
    pub fn turn(&mut self, sleeps: bool) -> Option<Token> {
        self.quiet += 1;
        (sleeps || self.quiet > QUIET_TURNS).then(|| std::mem::take(self).get())?
    }
}
