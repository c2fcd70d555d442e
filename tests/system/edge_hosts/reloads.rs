//! SIGHUP.

use super::{make_certificate, site};
use crate::harness::{Process, Site, eventually};
use rustix::process::Signal;
use xtask::shell::command;

/// Whether the edge shows a certificate for this name.
fn serves_certificate(url: &str, name: &str) -> bool {
    let address = url.split('/').nth(2).unwrap();
    let shown = Process::start(&mut command(&format!("openssl s_client -connect {address}")));
    shown.wait().out.iter().any(|line| line.starts_with("subject=") && line.ends_with(name))
}

fn listen(site: &Site, url: &str) -> Process {
    let mut node = command("node examples/edge/client.js");
    let listener =
        Process::start(node.args([url, "/n"]).env("NODE_EXTRA_CA_CERTS", site.file("edge.pem")));
    listener.says("subscribe-ack");
    listener
}

#[test]
#[ignore = "needs OpenSSL and Node.js: run `cargo xtask test`"]
fn a_renewed_certificate_is_served_without_cutting_a_client_and_a_bad_one_is_not() {
    let (site, _control) = site();
    make_certificate(&site, "first");
    let first_key = site.read("edge.key");
    let edge = site.edge("--certificate edge.pem --private-key edge.key --cores 2");
    let mut publisher = site.publish("", "/n|u8|1");
    let listener = listen(&site, &edge.url);
    listener.prints("/n 1");

    make_certificate(&site, "second");
    edge.process.signal(Signal::HUP);
    edge.process.says("reloaded the certificate");
    for _ in 0..2 {
        assert!(serves_certificate(&edge.url, "second"), "each core has it");
    }

    site.write("edge.key", &first_key);
    edge.process.signal(Signal::HUP);
    edge.process.says("edge.key: it is not the key of the certificate");
    site.write("edge.pem", "");
    edge.process.signal(Signal::HUP);
    edge.process.says("edge.pem: it is not a chain of PEM certificates");
    assert!(serves_certificate(&edge.url, "second"));
    publisher.send("/n|u8|2");
    listener.prints("/n 2");
}

#[test]
fn origins_are_reloaded_and_a_bad_file_changes_nothing() {
    let (site, _control) = site();
    site.write("edge.toml", "edge.origins = ['https://old.example']");
    let edge = site.edge("--config edge.toml --origin https://flag.example");
    let mut client = edge.client(&[]);
    let allows = |name| edge.connect(Some(&format!("https://{name}.example"))).is_ok();
    assert_eq!(["old", "new", "flag"].map(allows), [true, false, true]);
    edge.process.says("the origin https://new.example may not connect");

    site.write("edge.toml", "edge.origins = ['https://new.example']");
    edge.process.signal(Signal::HUP);
    eventually("it has reloaded", || ["old", "new", "flag"].map(allows) == [false, true, true]);

    site.write("edge.toml", "edge.origin = ['https://old.example']");
    edge.process.signal(Signal::HUP);
    assert!(edge.process.says("cannot reload").contains("did you mean `origins`"));
    assert_eq!(["old", "new"].map(allows), [false, true]);
    client.publish("/still/here", 1);
}
