//! Files and bytes of the first release, in `tests/samples`, which every later one must read alike.

use crate::harness::{Site, eventually};
use base64::prelude::{BASE64_STANDARD, Engine};
use tautline_ebpf::packet::{Head, kind};
use tautline_identity::files;
use tautline_protocol::grant::GrantKey;
use tautline_protocol::handshake::purpose_of;
use tautline_protocol::item::{self, Item};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::hello::Purpose;
use tautline_protocol::message::session::{Announce, Ask, Tell, ToPublisher, ToSubscriber};
use tautline_protocol::record::{Cipher, Opener};
use tautline_protocol::rights::Rights;
use tautline_protocol::text::Format;
use tautline_protocol::ticket::{Action, TicketKey};
use tautline_protocol::value;

const SECRET: &[u8; 32] = &[7; 32];

fn sample(name: &str) -> String {
    std::fs::read_to_string(xtask::shell::project().join("tests/samples").join(name)).unwrap()
}

fn wire(name: &str) -> Vec<u8> {
    BASE64_STANDARD
        .decode(
            sample("wire.txt")
                .lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
                .unwrap(),
        )
        .unwrap()
}

#[test]
fn settings_keys_and_permissions_still_open() {
    let mut site = Site::new(tautline::Driver::Auto);
    for name in [
        "control.toml",
        "client.toml",
        "every-key.toml",
        "permissions.toml",
        "control.key",
        "client.key",
    ] {
        files::create(&site.file(name), &sample(name), true).unwrap();
    }
    tautline::Config::from_file(site.file("every-key.toml")).unwrap();
    let _control = site.start_control("--config control.toml");
    let _publisher = site.spawn("pub --config client.toml").sending(&sample("lines.txt"));
    eventually("every line is read as it was", || {
        site.run("get /t/* --config client.toml").out.join("\n") == sample("lines.txt").trim_end()
    });
    site.run("pub /t/dark/x 1 --config client.toml").fails(1, "denied");
    let edge = site.edge("--config client.toml");
    edge.connect(None)
        .unwrap()
        .succeeds("authenticate", serde_json::json!({ "user": "web", "password": "sample" }));
}

#[test]
fn recorded_bytes_still_mean_the_same() {
    for cipher in [Cipher::Clear, Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
        let (mut opener, mut path, mut lines) =
            (Opener::new(cipher, SECRET), String::new(), String::new());
        opener.feed(&wire(cipher.name())).unwrap();
        while let Some((item, length)) = item::next(opener.plaintext(), 1 << 20).unwrap() {
            match item {
                Item::Update { value_at, .. } => Format::Bars.write_value(
                    &mut lines,
                    &path,
                    &value::decode(&opener.plaintext()[value_at..]).unwrap().to_value(),
                ),
                Item::Message(body) => {
                    let Some(Tell::Announce(Announce { path: announced, .. })) =
                        item::parse::<ToSubscriber>(body).unwrap().tell
                    else {
                        panic!()
                    };
                    path = announced;
                }
            }
            opener.consume(length);
        }
        assert_eq!(lines, sample("lines.txt"));
    }
    assert_eq!(purpose_of(&wire("hello")).unwrap(), Some(Purpose::Control));

    let Some(Ask::Grant(grant)) = item::parse::<ToPublisher>(&wire("grant")).unwrap().ask else {
        panic!()
    };
    let holder = SecretKey::from_text(sample("client.key").trim()).unwrap().public();
    assert!(
        GrantKey::new(1, SECRET).verify(&grant, holder, 0).unwrap().allows("/t/a", Rights::WRITE)
    );

    let packet = TicketKey::new(SECRET).open(wire("connect").first_chunk().unwrap()).unwrap();
    assert!(
        packet.ticket.action == Action::Call
            && (packet.ticket.listener, packet.ticket.identity, packet.call)
                == ([1; 16], 2, [4; 16])
    );
    assert_eq!(Head::new(kind::PROBE, 1, 2, 3, 4).tagged(&[5, 6]).bytes(), wire("probe"));
}
