//! How a node becomes a neighbour: it shows its hop key, and proves its address by answering a challenge.
//!
//! A challenge keeps no state, is no larger than any packet, and goes only to a holder of the key.
//! Its cookie is bound to the address and the time, so a replay from elsewhere moves nothing.

use super::tables::Book;
use tautline_ebpf::packet::{Address, Head, kind};
use tautline_ebpf::rule::{Neighbour, Outcome, Side};
use tautline_ebpf::siphash::{Key, SipHash};
use tautline_protocol::{key, node};

const CHALLENGE_MS: u32 = 10_000;

pub(super) struct Doorkeeper {
    /// Shared with the control plane.
    pub secret: [u8; 32],
    cookies: Key,
}

impl Doorkeeper {
    pub fn new() -> Self {
        Self { secret: key::random(), cookies: bytemuck::cast(key::random::<16>()) }
    }

    fn key_of(&self, client: u64, head: &Head) -> Option<Key> {
        Some(bytemuck::cast(node::hop_key(&self.secret, client)))
            .filter(|key| head.tag == head.tag_for(key))
    }

    fn cookie(&self, client: u64, source: &Address, time: u32) -> u64 {
        SipHash::new(self.cookies)
            .word(client)
            .word(source.ip[0])
            .word(source.ip[1])
            .finish(source.port << 32 | u64::from(time), 3)
    }

    /// For a packet from `client` at an address that it has not proved.
    pub fn challenge(
        &self,
        client: u64,
        head: &Head,
        source: &Address,
        now_ms: u64,
    ) -> Option<Head> {
        let (key, time) = (self.key_of(client, head)?, now_ms as u32);
        Some(
            Head::new(kind::CHALLENGE, client, self.cookie(client, source, time), 0, time)
                .tagged(&key),
        )
    }

    /// Takes the answer to a challenge. An older proof never displaces a newer one.
    pub fn hello(&self, head: &Head, source: &Address, now_ms: u64, book: &mut Book) -> Outcome {
        let id = head.requester;
        let age = (now_ms as u32).wrapping_sub(head.counter());
        if age > CHALLENGE_MS || head.receiver != self.cookie(id, source, head.counter()) {
            return Outcome::Local;
        }
        let earlier = book.neighbours.get(&id).unwrap_or_default();
        let proved_at = now_ms.saturating_sub(age.into());
        if let Some(key) = self.key_of(id, head).filter(|_| proved_at > earlier.proved_at) {
            let side = Side { id, key, address: *source, link: [0; 2] };
            let neighbour = Neighbour { side, heard_at: now_ms / 1000, proved_at, ..earlier };
            let is_new_here = earlier.side.address.ip != source.ip;
            if is_new_here && !book.count_neighbour(source) || !book.neighbours.put(id, &neighbour)
            {
                return Outcome::Full;
            }
        }
        Outcome::Local
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Hop, address};
    use super::*;

    #[test]
    fn only_a_fresh_answer_from_the_challenged_address_binds_it() {
        let (door, mut book) = (Doorkeeper::new(), Book::in_memory(8, 8));
        let hop = Hop { id: 1, key: bytemuck::cast(node::hop_key(&door.secret, 7)), address: None };
        let [first, second] =
            ["10.0.0.1:1", "10.0.0.1:2"].map(|text| address(text.parse().unwrap()));
        let beat = Head::new(kind::HEARTBEAT, 7, 1, 0, 0);
        assert!(door.challenge(7, &beat.tagged(&[0; 2]), &first, 1000).is_none());
        let hello = |source, time| {
            hop.hello(&door.challenge(7, &beat.tagged(&hop.key), source, time).unwrap())
        };
        let mut bound_after = |hello: Head, source, time| {
            door.hello(&hello, source, time, &mut book);
            book.neighbours.get(&7).map(|neighbour| neighbour.side.address)
        };
        assert_eq!(
            bound_after(hello(&first, 1000), &second, 1001),
            None,
            "replayed from elsewhere"
        );
        assert_eq!(bound_after(hello(&first, 1000), &first, 12_000), None, "too late");
        assert_eq!(bound_after(hello(&first, 1000), &first, 1001), Some(first));
        assert_eq!(bound_after(hello(&second, 2000), &second, 2001), Some(second));
        assert_eq!(
            bound_after(hello(&first, 1000), &first, 2002),
            Some(second),
            "replayed from the old address"
        );
    }
}
