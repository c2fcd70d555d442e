//! The connections that have not yet shown who they are. They hold no client's place, and share a
//! fixed room. When that is full, the host that holds the most of it loses its oldest connection.

use ahash::AHashMap;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use tokio::sync::Notify;

/// What one seat holds, which is enough for a handshake without a token.
pub const SEAT_BYTES: usize = 4 << 10;
const MAX_SEATS: usize = 8192;
/// Room for a few of the longest tokens.
const MIN_SEATS: usize = 64;

pub struct Lobby {
    capacity: usize,
    seating: Mutex<Seating>,
}

#[derive(Default)]
struct Seating {
    taken: usize,
    arrivals: u64,
    hosts: AHashMap<IpAddr, Host>,
    by_seats: BTreeSet<(usize, IpAddr)>,
}

#[derive(Default)]
struct Host {
    seats: usize,
    /// In the order of arrival.
    guests: BTreeMap<u64, Guest>,
}

struct Guest {
    seats: usize,
    shown_out: Arc<Notify>,
}

/// Dropping it leaves the lobby.
pub struct Seat {
    lobby: Arc<Lobby>,
    host: IpAddr,
    arrival: u64,
    shown_out: Arc<Notify>,
}

impl Lobby {
    /// Strangers get at most a quarter of the process's descriptors.
    pub fn new() -> Arc<Self> {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let capacity = (descriptors / 4).clamp(MIN_SEATS as u64, MAX_SEATS as u64) as usize;
        Arc::new(Self { capacity, seating: Mutex::default() })
    }

    pub fn enter(self: &Arc<Self>, host: IpAddr) -> Seat {
        let shown_out = Arc::new(Notify::new());
        let mut seating = self.seating.lock();
        seating.arrivals += 1;
        let arrival = seating.arrivals;
        seating.insert(host, arrival, Guest { seats: 1, shown_out: shown_out.clone() });
        seating.make_room(self.capacity);
        Seat { lobby: self.clone(), host, arrival, shown_out }
    }
}

impl Seating {
    fn insert(&mut self, address: IpAddr, arrival: u64, guest: Guest) {
        let host = self.hosts.entry(address).or_default();
        self.by_seats.remove(&(host.seats, address));
        host.seats += guest.seats;
        self.taken += guest.seats;
        host.guests.insert(arrival, guest);
        self.by_seats.insert((host.seats, address));
    }

    fn remove(&mut self, address: IpAddr, arrival: u64) -> Option<Guest> {
        let host = self.hosts.get_mut(&address)?;
        let guest = host.guests.remove(&arrival)?;
        self.by_seats.remove(&(host.seats, address));
        host.seats -= guest.seats;
        self.taken -= guest.seats;
        if host.guests.is_empty() {
            self.hosts.remove(&address);
        } else {
            self.by_seats.insert((host.seats, address));
        }
        Some(guest)
    }

    fn make_room(&mut self, capacity: usize) {
        while self.taken > capacity
            && let Some(&(_, address)) = self.by_seats.last()
            && let Some(&oldest) = self.hosts[&address].guests.keys().next()
            && let Some(guest) = self.remove(address, oldest)
        {
            guest.shown_out.notify_one();
        }
    }
}

impl Seat {
    /// Takes as many seats as `bytes` need.
    pub fn widen(&self, bytes: usize) {
        let mut seating = self.lobby.seating.lock();
        if let Some(guest) = seating.remove(self.host, self.arrival) {
            let seats = bytes.div_ceil(SEAT_BYTES);
            seating.insert(self.host, self.arrival, Guest { seats, ..guest });
            seating.make_room(self.lobby.capacity);
        }
    }

    /// Resolves when the seat has gone to another connection.
    pub async fn lost(&self) {
        self.shown_out.notified().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.seating.lock().remove(self.host, self.arrival);
    }
}
