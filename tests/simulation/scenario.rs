//! One seed's story: a cluster, a stream with faults, and then calm in which all must converge.

use crate::chance::{HEAP, WALL_CLOCK, now, pass};
use crate::model::Witness;
use crate::replica::Replica;
use crate::world::{Process, World};
use fastrand::Rng;
use std::any::Any;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;
use tautline::internal::{Edge, Relay};
use tautline::testing::{SURROUNDINGS, Surroundings, halt};
use tautline::{Config, Options, Published, Publisher, Route, Subscriber};
use tautline_identity::settings::{List, Settings};

const PATHS: usize = 4;
/// For all the processes together. A flood sends three times as much past a frozen subscriber.
const MOST_HEAP_BYTES: isize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Replica(u16),
    Edge(u16),
    /// Its port, and its sponsor's.
    Relay(u16, Option<u16>),
    Publisher(char, Route),
    Subscriber {
        route: Route,
        by_name: bool,
        conflates: bool,
    },
}

/// What the script holds of a process that is alive.
enum Held {
    Publisher { publisher: Publisher, paths: [Option<Published>; PATHS], run: u32, changes: u32 },
    Edge(Edge),
    Other(#[allow(dead_code, reason = "dropping it ends it")] Box<dyn Any>),
}

pub struct Scenario<'a> {
    world: Rc<World>,
    random: Rng,
    /// Of a replica, and of everyone else.
    settings: &'a [Settings; 2],
    roles: Vec<Role>,
    held: Vec<Option<Held>>,
    runs: u32,
    pub faults: u64,
}

fn local(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn path(publisher: char, at: usize) -> String {
    format!("/{publisher}/{at}")
}

impl<'a> Scenario<'a> {
    pub fn new(seed: u64, settings: &'a [Settings; 2]) -> Self {
        let mut random = Rng::with_seed(seed);
        let world = Rc::new(World::new(&mut random));
        SURROUNDINGS.with(|own| assert!(own.set(world.clone()).is_ok()));
        let (servers, via, through) = match seed % 3 {
            0 => (vec![], Route::Tcp, Route::Tcp),
            1 => ([1, 2, 3].map(|n| Role::Edge(4750 + n)).into(), Route::Edge, Route::Edge),
            _ => (
                vec![Role::Relay(4761, None), Role::Relay(4762, Some(4761))],
                Route::Relay,
                Route::Relay,
            ),
        };
        let mut subscriber =
            |route, conflates| Role::Subscriber { route, by_name: random.bool(), conflates };
        let clients = [
            Role::Publisher('a', via),
            Role::Publisher('b', Route::Tcp),
            subscriber(through, false),
            subscriber(through, true),
            subscriber(Route::Tcp, false),
        ];
        let roles = [&[Role::Replica(4741), Role::Replica(4742)][..], &servers, &clients].concat();
        world.processes.borrow_mut().resize_with(roles.len(), Process::default);
        Self {
            world,
            random,
            settings,
            held: roles.iter().map(|_| None).collect(),
            roles,
            runs: 0,
            faults: 0,
        }
    }

    fn start(&mut self, id: usize) {
        tracing::info!("starting process {id}: {:?}", self.roles[id]);
        self.world.network.borrow_mut().current = id;
        let mut settings = self.settings[1].clone();
        self.held[id] = Some(match self.roles[id] {
            Role::Replica(port) => {
                let (listener, address) = self.world.listen(local(port)).unwrap();
                self.world.processes.borrow_mut()[id].replica = Some(Replica::new(
                    &self.settings[0],
                    listener.into(),
                    address,
                    vec![local(4741 + 4742 - port)],
                ));
                Held::Other(Box::new(()))
            }
            Role::Edge(port) => {
                settings.server.listen = Some(local(port));
                Held::Edge(Edge::start(&settings.into()).unwrap())
            }
            Role::Relay(port, sponsor) => {
                (settings.server.listen, settings.relay.sponsor) = (
                    Some(local(port)),
                    List(sponsor.iter().map(|&port| local(port).to_string()).collect()),
                );
                Held::Other(Box::new(Relay::start(&settings.into()).unwrap()))
            }
            Role::Publisher(_, via) => {
                (self.runs, settings.relay.direct) = (self.runs + 1, self.random.bool());
                let publisher = Publisher::new(&Config::from(settings).via(via)).unwrap();
                Held::Publisher { publisher, paths: Default::default(), run: self.runs, changes: 0 }
            }
            Role::Subscriber { route, by_name, conflates } => {
                let config = (route == Route::Edge)
                    .then_some(route)
                    .into_iter()
                    .fold(Config::from(settings), Config::route);
                let (subscriber, updates) = Subscriber::new(&config).unwrap();
                let names = ['a', 'b']
                    .into_iter()
                    .flat_map(|publisher| (0..PATHS).map(move |at| path(publisher, at)));
                let patterns: Vec<_> =
                    if by_name { names.collect() } else { vec!["/*/*".into(), "/a/1".into()] };
                let held: Vec<_> = patterns
                    .iter()
                    .map(|pattern| {
                        subscriber
                            .subscribe_with(pattern, Options::default().conflate(conflates))
                            .unwrap()
                    })
                    .collect();
                let mut witness = Witness::default();
                (witness.conflates, witness.is_behind_an_edge) = (conflates, self.has_edges());
                self.world.processes.borrow_mut()[id].reader = Some((updates, witness));
                Held::Other(Box::new(held))
            }
        });
    }

    /// Its peers see its connections end after `silence`.
    fn crash(&mut self, id: usize, silence: Duration) {
        self.world.network.borrow_mut().bury(id, silence);
        let process = std::mem::take(&mut self.world.processes.borrow_mut()[id]);
        process.reactors.iter().for_each(halt);
        if let Role::Publisher(name, _) = self.roles[id] {
            self.world.history.borrow_mut().current.retain(|path, _| !path[1..].starts_with(name));
        }
        drop((process, self.held[id].take()));
    }

    /// Stops a process as SIGTERM would.
    fn stop(&mut self, id: usize) {
        match &self.held[id] {
            Some(Held::Edge(edge)) => edge.drain(),
            Some(Held::Publisher { publisher, paths, run, .. }) => {
                paths.iter().flatten().for_each(|held| {
                    self.world.history.borrow_mut().record(&held.path(), *run, None)
                });
                let _ = publisher.shutdown().wait();
            }
            _ => {}
        }
        self.crash(id, Duration::from_millis(200));
    }

    /// Has a publisher change some of its paths, in one batch where it can.
    fn publish(&mut self, id: usize, count: usize, size: usize) {
        let is_frozen = self.world.processes.borrow()[id].frozen_until > now();
        let (
            Role::Publisher(name, _),
            Some(Held::Publisher { publisher, paths, run, changes }),
            false,
        ) = (self.roles[id], &mut self.held[id], is_frozen)
        else {
            return;
        };
        let mut batch = publisher.batch();
        for _ in 0..count {
            let (at, unpublishes) = (self.random.usize(..PATHS), self.random.u8(..24) == 0);
            *changes += 1;
            let mut value = [run.to_le_bytes(), changes.to_le_bytes()].concat();
            value.extend(vec![0; size]);
            let number = (!unpublishes || paths[at].is_none()).then_some(*changes);
            tracing::debug!("run {run} sets {} to {number:?}", path(name, at));
            self.world.history.borrow_mut().record(&path(name, at), *run, number);
            if let (Some(held), Some(_)) = (&paths[at], number) {
                batch.update(held, &value).unwrap();
                continue;
            }
            batch.flush().unwrap();
            paths[at] = number.map(|_| publisher.publish(path(name, at), &value).unwrap());
        }
        batch.flush().unwrap();
    }

    fn fault(&mut self) {
        let (id, other) =
            (self.random.usize(..self.roles.len()), self.random.usize(..self.roles.len()));
        let time = Duration::from_millis([300, 2000, 9000][self.random.usize(..3)])
            .mul_f64(self.random.f64());
        let kind = [
            "crash",
            "vanish",
            "stop",
            "freeze",
            "distract",
            "partition",
            "reset",
            "half-open",
            "suspend",
            "wall clock",
        ][self.random.usize(..10)];
        tracing::info!("fault: {kind}, process {id} and {other}, {time:?}");
        match kind {
            "crash" => self.crash(id, Duration::ZERO),
            "vanish" => self.crash(id, time),
            "stop" => self.stop(id),
            "freeze" => self.world.processes.borrow_mut()[id].frozen_until = now() + time,
            "distract" => self.world.processes.borrow_mut()[id].distracted_until = now() + time,
            "partition" => {
                self.world.network.borrow_mut().partitions.push(([id, other], now() + time))
            }
            "reset" => self.world.network.borrow_mut().cut_a_wire(Duration::ZERO),
            "half-open" => self.world.network.borrow_mut().cut_a_wire(time),
            "suspend" => pass(time),
            _ => WALL_CLOCK.set(WALL_CLOCK.get() + Duration::from_secs(60) - time * 20),
        }
        self.faults += 1;
    }

    fn has_edges(&self) -> bool {
        self.roles.contains(&Role::Edge(4751))
    }

    fn publishers(&self) -> [usize; 2] {
        [5, 4].map(|from_end| self.roles.len() - from_end)
    }

    fn revive(&mut self, chance: f64) {
        for id in 0..self.roles.len() {
            if self.held[id].is_none() && self.random.f64() < chance {
                self.world.processes.borrow_mut()[id] = Process::default();
                self.start(id);
            }
        }
    }

    fn witnesses<T>(&self, look: impl Fn(&Witness) -> T) -> Vec<T> {
        self.world
            .processes
            .borrow()
            .iter()
            .filter_map(|process| Some(look(&process.reader.as_ref()?.1)))
            .collect()
    }

    #[track_caller]
    fn converge(&self) {
        let (deadline, current) =
            (now() + Duration::from_secs(90), self.world.history.borrow().current.clone());
        while self.witnesses(|witness| witness.view != current).contains(&true) {
            assert!(
                now() < deadline,
                "it did not converge on {current:?}: {:?}",
                self.witnesses(|witness| witness.view.clone())
            );
            self.world.wait();
        }
    }

    /// Two processes cannot talk for longer than any timeout. What that loses must be told meanwhile.
    fn split(&mut self) {
        // Most often it parts two edges, which the third can both reach.
        let end = if self.has_edges() && self.random.u8(..4) > 0 { 5 } else { self.roles.len() };
        let (time, mut ids) = (Duration::from_secs(30), Vec::from_iter(2..end));
        self.random.shuffle(&mut ids);
        let pair = [ids[0], ids[1]];
        tracing::info!("fault: a lasting partition of processes {pair:?}");
        self.world.network.borrow_mut().partitions.push((pair, now() + time));
        self.publishers().into_iter().for_each(|id| self.publish(id, 40, 0));
        self.world.run_for(time - Duration::from_secs(1));
        self.witnesses(|witness| witness.assert_nothing_is_owed(&self.world.history.borrow()));
        self.faults += 1;
    }

    /// Gives the updates checked and the gaps told.
    pub fn play(&mut self, floods: bool) -> [u64; 2] {
        self.revive(1.0);
        self.publishers().into_iter().for_each(|id| self.publish(id, 8, 0));
        self.converge();
        self.world.network.borrow_mut().is_rough = true;
        for _ in 0..60 {
            let (id, count, size) = (
                self.publishers()[self.random.usize(..2)],
                self.random.usize(1..12),
                [0, 0, 0, 40, 3000][self.random.usize(..5)],
            );
            self.publish(id, count, size);
            if self.random.u8(..5) == 0 {
                self.fault();
            }
            self.revive(0.15);
            self.world.run_for(Duration::from_millis(self.random.u64(..200)));
        }
        self.world.network.borrow_mut().is_rough = false;
        self.revive(1.0);
        self.converge();
        if self.has_edges() || self.random.u8(..3) == 0 {
            self.split();
            self.converge();
        }
        if floods {
            self.world.processes.borrow_mut().last_mut().unwrap().frozen_until =
                now() + Duration::from_secs(6);
            for _ in 0..3 * MOST_HEAP_BYTES / 60_000 {
                self.publish(self.publishers()[1], 1, 60_000);
                self.world.wait();
            }
        }
        self.publishers().into_iter().for_each(|id| self.publish(id, 8, 0));
        self.converge();
        self.world.run_for(Duration::from_secs(10));
        self.converge();
        self.witnesses(|witness| witness.assert_nothing_is_owed(&self.world.history.borrow()));
        assert!(HEAP.get().1 < MOST_HEAP_BYTES, "the heap grew to {} bytes", HEAP.get().1);
        [self.witnesses(|witness| witness.updates), self.witnesses(|witness| witness.gaps)]
            .map(|each| each.iter().sum())
    }
}

impl Drop for Scenario<'_> {
    fn drop(&mut self) {
        (0..self.roles.len()).rev().for_each(|id| self.crash(id, Duration::ZERO));
    }
}
