//! Simulated processes, and the scheduler that runs them in a seeded order on a seeded clock.

use crate::chance::{now, pass};
use crate::model::{History, Witness};
use crate::network::Network;
use crate::replica::Replica;
use fastrand::Rng;
use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::time::Duration;
use tautline::testing::Surroundings;
use tautline::{Event, Reactor, Updates, ValueRef};

#[derive(Default)]
pub struct Process {
    pub reactors: Vec<Reactor>,
    pub replica: Option<Replica>,
    pub reader: Option<(Updates, Witness)>,
    pub frozen_until: Duration,
    /// Its application does not read, though its core runs.
    pub distracted_until: Duration,
}

pub struct World {
    pub random: RefCell<Rng>,
    pub network: RefCell<Network>,
    pub processes: RefCell<Vec<Process>>,
    pub history: RefCell<History>,
}

impl World {
    pub fn new(random: &mut Rng) -> Self {
        Self {
            random: random.fork().into(),
            network: Network::new(random.fork()).into(),
            processes: RefCell::default(),
            history: RefCell::default(),
        }
    }

    fn run(&self, id: usize, process: &mut Process) {
        self.network.borrow_mut().current = id;
        process.replica.iter_mut().for_each(Replica::run);
        process.reactors.iter().for_each(|reactor| reactor.poll(Duration::ZERO).unwrap());
        let Some((updates, witness)) =
            process.reader.as_mut().filter(|_| process.distracted_until <= now())
        else {
            return;
        };
        for event in updates.try_recv().unwrap() {
            if !matches!(event, Event::Update(_)) {
                tracing::info!("process {id}: {event:?}");
            }
            match event {
                Event::Update(update) => {
                    let ValueRef::Bytes(bytes) = update.value() else { panic!("{update:?}") };
                    let stamp = [0, 4]
                        .map(|at| u32::from_le_bytes(*bytes[at..].first_chunk().unwrap()))
                        .into();
                    tracing::debug!("process {id}: {} is {stamp:?}", update.path());
                    witness.update(&self.history.borrow(), update.path(), stamp);
                }
                Event::Gap { path, .. } => witness.gap(path),
                Event::Unpublished(path) => witness.unpublished(&self.history.borrow(), path),
                _ => {}
            }
        }
    }

    pub fn run_for(&self, time: Duration) {
        let end = now() + time;
        while now() < end {
            self.wait();
        }
    }
}

impl Surroundings for World {
    fn listen(&self, address: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)> {
        self.network.borrow_mut().listen(address)
    }

    fn connect(&self, address: SocketAddr) -> io::Result<OwnedFd> {
        self.network.borrow_mut().connect(address)
    }

    fn bind(&self, address: SocketAddr) -> io::Result<(OwnedFd, SocketAddr)> {
        self.network.borrow_mut().bind(address)
    }

    fn send(&self, from: SocketAddr, to: SocketAddr, datagram: Vec<u8>) {
        self.network.borrow_mut().send(from, to, datagram);
    }

    fn receive(&self, own: SocketAddr, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.network.borrow_mut().receive(own, buffer)
    }

    fn adopt(&self, reactor: Reactor) {
        self.processes.borrow_mut()[self.network.borrow().current].reactors.push(reactor);
    }

    fn wait(&self) {
        let (caller, mut processes) = (self.network.borrow().current, self.processes.borrow_mut());
        let mut order: Vec<_> = processes
            .iter_mut()
            .enumerate()
            .filter(|(_, process)| process.frozen_until <= now())
            .collect();
        self.random.borrow_mut().shuffle(&mut order);
        order.into_iter().for_each(|(id, process)| self.run(id, process));
        let mut network = self.network.borrow_mut();
        network.current = caller;
        pass(Duration::from_micros(
            self.random.borrow_mut().u64(1..if network.carry() { 8_000 } else { 80_000 }),
        ));
    }
}
