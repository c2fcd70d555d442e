use tautline_protocol::handshake::*;
use tautline_protocol::key::{PublicKey, SecretKey};
use tautline_protocol::message::Refusal;
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::record::Cipher;

struct Anyone;

impl Verifier for Anyone {
    fn step(&mut self, _: Proof<'_>) -> Result<Verdict, Refusal> {
        Ok(Verdict::Accept(Identity::default()))
    }
}

fn listen(allow_clear: bool) -> Listen {
    Listen {
        purpose: Purpose::Session,
        allow_clear,
        key: SecretKey::generate(),
        verifier: Box::new(Anyone),
    }
}

fn dial(ciphers: &'static [Cipher], server_key: Option<PublicKey>) -> Dial {
    let (key, prover) = (SecretKey::generate(), Box::new(Mechanism::Key));
    Dial { purpose: Purpose::Session, ciphers, key, server_key, prover }
}

/// Runs both sides a byte at a time. `flip` counts the bytes on the wire up to one that is changed.
fn shake(dial: Dial, listen: Listen, flip: usize) -> Result<[Established; 2], String> {
    let mut sides: [Box<dyn Handshake>; 2] =
        [Box::new(Client::new(dial)), Box::new(Server::new(listen))];
    let (mut wire, mut done, mut seen) = (Vec::new(), [None, None], 0);
    sides[0].advance(&[], &mut wire).unwrap();
    for side in [1, 0, 1, 0] {
        for byte in std::mem::take(&mut wire) {
            seen += 1;
            match sides[side].advance(&[byte ^ u8::from(seen == flip)], &mut wire) {
                Ok(established) => done[side] = established,
                Err(refusal) if side == 0 => return Err(refusal.to_string()),
                Err(_) => break,
            }
        }
    }
    match done {
        [Some(client), Some(server)] => Ok([client, server]),
        _ => Err("unfinished".into()),
    }
}

#[test]
fn each_side_learns_the_others_key_and_can_read_its_frames() {
    for ciphers in [Cipher::sealed(), &[Cipher::ChaCha20Poly1305]] {
        let listen = listen(true);
        let dial = dial(ciphers, Some(listen.key.public()));
        let keys = [listen.key.public(), dial.key.public()];
        let [mut client, mut server] = shake(dial, listen, 0).unwrap();
        assert_eq!([client.peer.key, server.peer.key], keys.map(Some));
        assert_eq!(client.peer.cipher, ciphers[0]);
        let mut wire = Vec::new();
        server.sealer.seal_onto(b"price", &mut wire);
        client.opener.feed(&wire).unwrap();
        assert_eq!(client.opener.plaintext(), b"price");
        assert!(server.opener.feed(&wire).is_err(), "the directions have their own keys");
    }
}

#[test]
fn a_connection_is_clear_only_if_both_sides_want_it() {
    let [client, _] = shake(dial(&[Cipher::Clear], None), listen(true), 0).unwrap();
    assert_eq!(client.peer.cipher, Cipher::Clear);
    let refusal = shake(dial(&[Cipher::Clear], None), listen(false), 0).err().unwrap();
    assert!(refusal.contains("refuses clear"), "{refusal}");
}

#[test]
fn the_wrong_server_is_named_as_such() {
    let stranger = Some(SecretKey::generate().public());
    let refusal = shake(dial(Cipher::sealed(), stranger), listen(false), 0).err().unwrap();
    assert!(refusal.contains("not the expected"), "{refusal}");
    let control = Dial { purpose: Purpose::Control, ..dial(Cipher::sealed(), None) };
    let refusal = shake(control, listen(false), 0).err().unwrap();
    assert_eq!(refusal, "this address is a publisher, not a control plane");
    let mut client = Client::new(dial(Cipher::sealed(), None));
    let refusal = client.advance(b"HTTP/1.1 400", &mut Vec::new()).err().unwrap();
    assert!(refusal.reason.contains("does not speak Tautline"));
}

#[test]
fn no_changed_byte_yields_a_sealed_connection() {
    for flip in 1..250 {
        assert!(shake(dial(Cipher::sealed(), None), listen(true), flip).is_err(), "byte {flip}");
    }
}
