//! The broker, with its listeners behind real NAT.

use crate::broker::{converse, greeted, start_echo};
use crate::harness::hosts::{Host, on};
use crate::harness::{Counter, Process, Site, assert_flowing, eventually};
use rustix::process::Signal;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

/// A public host with the control plane, and a private one behind a router.
struct World {
    public: Host,
    router: Host,
    private: Host,
    _control: Process,
}

impl World {
    fn new(site: &mut Site) -> Self {
        let [public, router, private] = [(); 3].map(|()| Host::new().unwrap());
        public.wire("wan 10.9.0.1/24", &router, "outer 10.9.0.2/24").unwrap();
        router.wire("inner 192.168.9.1/24", &private, "lan 192.168.9.2/24").unwrap();
        router
            .masquerade("outer")
            .and_then(|()| private.run("ip route add default via 192.168.9.1"))
            .unwrap();
        site.secure(
            &["a"],
            "members.broker = \"a\"\nrule = [{ path = \"/\", who = \"a\", allow = \"all\" }]",
        );
        site.append("a.toml", "[broker]\nkeepalive = \"1s\"");
        let (control, address) =
            site.serve_on(&public, "control --config control.toml --listen 10.9.0.1:0");
        site.control = address;
        Self { public, router, private, _control: control }
    }

    fn broker(&self, site: &Site, port: u16) -> Process {
        site.serve_on(&self.public, &format!("broker --config a.toml --listen 10.9.0.1:{port}")).0
    }

    /// Exposes a private service, and gives the public address that leads to it.
    fn tunnel(&self, site: &Site, name: &str, service: &str) -> ([Process; 2], String) {
        let exposed =
            site.spawn_on(&self.private, &format!("expose {name} --to {service} --config a.toml"));
        exposed.prints("exposed");
        let (connector, door) = site.serve_on(
            &self.public,
            &format!("connect {name} --listen 127.0.0.1:0 --config a.toml"),
        );
        ([exposed, connector], door)
    }
}

fn start_web_server(body: Vec<u8>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept()?;
        BufReader::new(&socket).lines().map_while(Result::ok).find(String::is_empty);
        write!(socket, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len())
            .and_then(|()| socket.write_all(&body))
    });
    address
}

on_both_drivers! {
    #[ignore = "needs root: run `cargo xtask test`"]
    fn a_subscriber_follows_a_hidden_publisher_through_a_flushed_nat_and_a_killed_broker(site) {
        let world = World::new(&mut site);
        let first = world.broker(&site, 4748);
        let mut publisher = site.spawn_on(&world.private, "pub --via broker --config a.toml");
        let _counter = Counter::start(&mut publisher, "/count");
        let (_tunnel, door) = world.tunnel(&site, "/echo", &on(&world.private, start_echo));
        let subscriber = site.spawn_on(&world.public, "sub /* --config a.toml");
        assert_flowing(&subscriber);
        let route = site.spawn_on(&world.public, "route /count --config a.toml").wait().succeeds();
        assert!(route[2].contains("in use broker") && route[2].contains("ChaCha20-Poly1305"), "{route:?}");

        let heals = |gaps| {
            eventually("the gap is told", || subscriber.err.lock().iter().filter(|line| line.contains("gap in /count")).count() >= gaps);
            let before = subscriber.out.lock().len();
            eventually("values flow again", || subscriber.out.lock().len() > before + 50);
            eventually("calls get through again", || on(&world.public, || greeted(&door).is_ok()));
        };
        world.router.run("conntrack -F").unwrap();
        heals(1);
        let _second = world.broker(&site, 4749);
        first.signal(Signal::KILL);
        heals(2);
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn services_work_through_a_tunnel_and_the_broker_sees_no_plaintext(site) {
        let world = World::new(&mut site);
        let _broker = world.broker(&site, 4748);
        let mut body = vec![0; 48 << 20];
        fastrand::Rng::with_seed(1).fill(&mut body);
        let (_web, door) = world.tunnel(&site, "/web", &on(&world.private, || start_web_server(body.clone())));
        world.public.run(&format!("curl -sS --noproxy '*' -o {} http://{door}/file", site.file("fetched").display())).unwrap();
        assert!(std::fs::read(site.file("fetched")).unwrap() == body);

        let mut tcpdump = world.public.command("tcpdump -Z root -i any -U --immediate-mode -w");
        let capture = Process::start(tcpdump.arg(site.file("capture")).arg("port 4748"));
        capture.says("listening on");
        let (_echo, door) = world.tunnel(&site, "/confidential", &on(&world.private, start_echo));
        on(&world.public, || {
            // All are open before any goes on. The service speaks first, and answers after the half-close.
            let callers: Vec<_> = std::thread::scope(|scope| {
                let dialling: Vec<_> = (0..200).map(|_| scope.spawn(|| greeted(&door).unwrap())).collect();
                dialling.into_iter().map(|caller| caller.join().unwrap()).collect()
            });
            callers.into_iter().enumerate().for_each(|(n, socket)| converse(socket, &format!("top-secret {n} ").repeat(100)));
        });
        capture.signal(Signal::INT);
        capture.wait().succeeds();
        let bytes = std::fs::read(site.file("capture")).unwrap();
        let holds = |text: &str| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        assert!(holds("TAB1") && !["top-secret", "hello ", "confidential"].into_iter().any(holds));
    }

    #[ignore = "needs root: run `cargo xtask test`"]
    fn descriptors_and_memory_return_after_ten_thousand_tunnels(site) {
        let world = World::new(&mut site);
        let broker = world.broker(&site, 4748);
        let ([exposed, connector], door) = world.tunnel(&site, "/echo", &on(&world.private, start_echo));
        let levels = || [&broker, &exposed, &connector].map(|process| (process.descriptors(), process.kib("RssAnon")));
        let calls = |count| on(&world.public, || std::thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| (0..count / 4).for_each(|_| converse(greeted(&door).unwrap(), "x")))));
        }));
        // The first calls reach the control plane, touch the receive buffers and start the helper threads.
        calls(400);
        let (mut descriptors, mut since) = ([0; 3], std::time::Instant::now());
        eventually("the descriptors have settled", || {
            if std::mem::replace(&mut descriptors, levels().map(|(count, _)| count)) != descriptors {
                since = std::time::Instant::now();
            }
            since.elapsed().as_secs() >= 2
        });
        let memory = levels().map(|(_, kib)| kib);
        calls(10_000);
        println!("descriptors and KiB, before: {descriptors:?} {memory:?}; after: {:?}", levels());
        eventually("the levels are back", || levels().iter().enumerate().all(|(at, &(count, kib))| count <= descriptors[at] && kib <= memory[at] + 1024));
    }
}
