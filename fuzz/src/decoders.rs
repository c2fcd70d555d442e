//! Every decoder, as a function of arbitrary bytes that checks what must hold and says whether it
//! accepted them, with a sample that it accepts.

use prost::Message;
use tautline::internal::{Book, address};
use tautline_ebpf::packet::{Head, kind};
use tautline_ebpf::rule::{self, Neighbour, Side};
use tautline_protocol::handshake::{
    self, Client, Dial, Handshake, Identity, Listen, Proof, Server, Verdict, Verifier,
};
use tautline_protocol::key::SecretKey;
use tautline_protocol::message::control::{Patterns, Query, Request, Response};
use tautline_protocol::message::edge::{PeerMessage, Publication};
use tautline_protocol::message::hello::{Mechanism, Purpose};
use tautline_protocol::message::session::{ToPublisher, ToSubscriber};
use tautline_protocol::message::{Refusal, tunnel::TunnelMessage};
use tautline_protocol::pattern::Pattern;
use tautline_protocol::record::{Cipher, Opener, Sealer};
use tautline_protocol::stamp::Stamp;
use tautline_protocol::text::{Format, Line};
use tautline_protocol::ticket::{self, Action, TicketKey};
use tautline_protocol::{encoding, item, value};
use tautline_session::chunk::Chunk;
use tautline_session::decoder::{self, Mode, Stop, Take};

type Decoder = (&'static str, fn(&[u8]) -> bool, fn() -> Vec<u8>);

const SECRET: &[u8; 32] = &[7; 32];
const NESTED: &str = r#"/a|array|[1,-2.5e3,"é\n",[null,true],{"k":{"$decimal":"1.10"}},{"$bytes":"AAH/"},{"$datetime":"2026-01-02T03:04:05Z"},{"$duration":"1.5s"}]"#;

pub const ALL: [Decoder; 10] = [
    ("frames", frames, sealed_frames),
    ("values", values, value_and_record),
    ("stream", stream, stamped_updates),
    ("messages", messages, request),
    ("handshakes", handshakes, hello),
    ("connect_packet", connect_packet, call),
    ("relay_packets", relay_packets, probe),
    ("shared_ring", shared_ring, || {
        [4096u32, 8, 4160, 100, 2048, 40_064].map(u32::to_le_bytes).concat()
    }),
    ("text_lines", text_lines, || {
        format!("\u{feff}{NESTED}\r\nDROP|/a\n{{\"path\":\"/b\",\"type\":\"u8\",\"value\":1}}")
            .into()
    }),
    ("edge_json", tautline::testing::read_web_message, || {
        br#"{"tx":1,"action":"publish","options":{"merge":true},"payload":{"address":"/a","data":{"x":[1,2.5,{"$u8":3}]}}}"#.into()
    }),
];

/// Each three bytes of `changes` replace, insert or remove a byte of `sample`.
pub fn damage(sample: &[u8], changes: &[u8]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for &[how, place, byte] in changes.as_chunks().0 {
        let at = usize::from(place).min(bytes.len());
        bytes.splice(
            at..bytes.len().min(at + usize::from(how % 4 != 1)),
            (how % 4 != 2).then_some(byte),
        );
    }
    bytes
}

fn sealed_frames() -> Vec<u8> {
    let (mut sealer, mut bytes) = (Sealer::new(Cipher::ChaCha20Poly1305, SECRET), Vec::new());
    [b"one", b"two"].into_iter().for_each(|text| sealer.seal_onto(text, &mut bytes));
    bytes
}

fn frames(bytes: &[u8]) -> bool {
    let open = |cipher, piece| {
        let mut opener = Opener::new(cipher, SECRET);
        (bytes.chunks(piece).all(|piece| opener.feed(piece).is_ok()), opener.plaintext().to_vec())
    };
    assert_eq!(open(Cipher::Clear, 3).1, open(Cipher::Clear, usize::MAX).1);
    let (is_sound, plaintext) = open(Cipher::ChaCha20Poly1305, 5);
    assert!(b"onetwo".starts_with(&plaintext));
    is_sound && !plaintext.is_empty()
}

fn encoded(value: &value::Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    value::encode(&mut bytes, value).map(|()| bytes).unwrap()
}

fn nested_value() -> Vec<u8> {
    let Ok(Line::Publish(_, value)) = Format::Bars.parse(NESTED) else {
        panic!("the sample is sound")
    };
    encoded(&value)
}

#[derive(tautline::Record)]
struct Sample<'a> {
    a: f64,
    b: Option<&'a str>,
    c: [Option<[u8; 2]>; 2],
    d: value::Decimal,
    e: [bool; 2],
    f: std::time::SystemTime,
}

fn value_and_record() -> Vec<u8> {
    let sample = Sample {
        a: 1.5,
        b: Some("é"),
        c: [None, Some([1, 2])],
        d: value::Decimal::ONE,
        e: [true, false],
        f: std::time::UNIX_EPOCH,
    };
    let mut record = Vec::new();
    value::encode_packed(&mut record, &sample).unwrap();
    let definition = value::local_shape(value::shape_id(&record).unwrap()).definition();
    [&nested_value(), &[definition.len() as u8][..], definition, &record].concat()
}

/// One byte for the length of a shape's definition, the definition, and a record of that shape.
fn shape_and_record(bytes: &[u8]) -> Option<()> {
    let (&length, rest) = bytes.split_first()?;
    let (definition, record) = rest.split_at_checked(length.into())?;
    let id = value::shape_id(record).unwrap_or(0);
    let mut shapes = value::Shapes::default();
    shapes.define(id, definition).ok()?;
    if let Ok(unchecked) = value::decode_with(record, &shapes) {
        let _ = unchecked.to_record::<Sample>();
    }
    value::measure_with(record, &shapes).ok()??;
    let packed = value::decode_with(record, &shapes).expect("what measures must decode");
    value::shape_id(record)?;

    let mut expanded = Vec::new();
    value::expand(record, shapes.get(id)?, &mut expanded);
    let plain = value::decode_exact(&expanded).expect("a record expands to a sound map");
    assert_eq!(packed, plain);
    assert_eq!(encoded(&packed.to_value()), expanded);
    assert!(packed.to_record::<Sample>().is_err() || plain.to_record::<Sample>().is_ok());
    Some(())
}

/// A value, and then what [`shape_and_record`] takes.
fn values(bytes: &[u8]) -> bool {
    let _ = item::next(bytes, 1 << 20);
    let Ok(Some(length)) = value::measure(bytes) else { return false };
    shape_and_record(&bytes[length..]);
    let value =
        value::decode_exact(&bytes[..length]).expect("what measures must decode").to_value();
    assert_eq!(
        encoded(&value::decode_exact(&encoded(&value)).unwrap().to_value()),
        encoded(&value)
    );
    [Format::Bars, Format::Json]
        .into_iter()
        .for_each(|format| assert_one_line_that_reads_back(format, "/a", &value));
    true
}

fn stamped_updates() -> Vec<u8> {
    use value::Value;
    let mut bytes = Vec::new();
    let mut present = Stamp::default();
    let values =
        [Value::F64(1.5), "é".into(), Value::U32(7), Value::Bytes(vec![1; 20]), Value::Null];
    for (at, value) in (0..20u64).zip(values.iter().cycle()) {
        let stamp = Stamp { incarnation: 1 + at / 15, offset: at * at / 8 + at, nanos: at / 4 };
        present.pass(stamp, &mut bytes);
        bytes.push(1 + at as u8 % 4);
        bytes.extend(encoded(value));
    }
    bytes
}

/// A publisher's stream gives the same events and last values however it is cut up. A byte at a time
/// never reaches the decoder's tight loop, so that is checked against its general one.
fn stream(bytes: &[u8]) -> bool {
    let _ = item::next_request(bytes, 1 << 20);
    let _ = item::next_response(bytes, 1 << 20);
    let decode = |piece: usize| {
        let mut decoder = decoder::Decoder::default();
        for (id, mode) in
            [(1, Mode::Deliver), (2, Mode::Deliver), (3, Mode::Ignore), (4, Mode::SkipOne)]
        {
            decoder.bind(id, 10 * id, mode);
        }
        let mut chunk = Chunk::default();
        let mut taken = 0;
        let mut arrived: usize = 0;
        let mut stop = Stop::Exhausted;
        while stop == Stop::Exhausted && arrived < bytes.len() {
            arrived = arrived.saturating_add(piece).min(bytes.len());
            let (length, why) = decoder.take(&bytes[taken..arrived], Take::All, &mut chunk);
            taken += length;
            stop = why;
        }
        let events = chunk.events().iter().map(|event| {
            let value =
                value::decode(chunk.value(event)).expect("what is delivered has been checked");
            (event.slot, encoded(&value.to_value()), chunk.stamp(event))
        });
        let last = [1, 2, 3, 4]
            .map(|id| decoder.last(id).map(|(value, stamp)| (encoded(&value.to_value()), stamp)));
        (events.collect::<Vec<_>>(), last, taken)
    };
    let whole = decode(usize::MAX);
    assert_eq!(whole, decode(1));
    !whole.0.is_empty() && whole.2 == bytes.len()
}

fn assert_one_line_that_reads_back(format: Format, path: &str, value: &value::Value) {
    let (mut line, mut again) = (String::new(), String::new());
    format.write_value(&mut line, path, value);
    let Ok(Line::Publish(path, value)) = format.parse(&line[..line.len() - 1]) else {
        panic!("{line:?} does not read back")
    };
    format.write_value(&mut again, &path, &value);
    assert!(
        line == again && line.matches(char::is_control).count() == 1,
        "{line:?} became {again:?}"
    );
}

fn request() -> Vec<u8> {
    Request {
        id: 300,
        query: Some(Query::Resolve(Patterns { patterns: vec!["/a/*".into(), "/b/**".into()] })),
    }
    .encode_to_vec()
}

fn messages(mut bytes: &[u8]) -> bool {
    fn reads<M: Message + Default + PartialEq>(bytes: &[u8]) -> bool {
        item::parse::<M>(bytes).is_ok_and(|message| {
            (
                assert!(
                    item::parse::<M>(&message.encode_to_vec()).is_ok_and(|again| again == message)
                ),
                true,
            )
                .1
        })
    }
    let kinds = [
        reads::<Request>,
        reads::<Response>,
        reads::<ToPublisher>,
        reads::<ToSubscriber>,
        reads::<PeerMessage>,
        reads::<TunnelMessage>,
    ];
    let accepted = kinds.map(|reads| reads(bytes));
    Pattern::new(&String::from_utf8_lossy(bytes))
        .into_iter()
        .for_each(|pattern| assert!(pattern.matches(&pattern.replace('*', "x"))));
    while let Ok(Some(_)) = Publication::take(&mut bytes) {}
    accepted[0]
}

pub struct Anyone;

impl Verifier for Anyone {
    fn step(&mut self, _: Proof<'_>) -> Result<Verdict, Refusal> {
        Ok(Verdict::Accept(Identity::default()))
    }
}

fn key() -> SecretKey {
    static KEY: std::sync::LazyLock<SecretKey> = std::sync::LazyLock::new(SecretKey::generate);
    KEY.clone()
}

fn client(ciphers: &'static [Cipher]) -> (Client, Vec<u8>) {
    let (mut client, mut hello) = (
        Client::new(Dial {
            purpose: Purpose::Session,
            ciphers,
            key: key(),
            server_key: None,
            prover: Box::new(Mechanism::Key),
        }),
        Vec::new(),
    );
    client.advance(&[], &mut hello).unwrap();
    (client, hello)
}

fn hello() -> Vec<u8> {
    client(Cipher::sealed()).1
}

/// Bytes that were not made for this exchange can never finish a sealed one.
fn handshakes(bytes: &[u8]) -> bool {
    assert!(!matches!(client(Cipher::sealed()).0.advance(bytes, &mut Vec::new()), Ok(Some(_))));
    let _ =
        (client(&[Cipher::Clear]).0.advance(bytes, &mut Vec::new()), handshake::purpose_of(bytes));
    let (mut server, mut answer) = (
        Server::new(Listen {
            purpose: Purpose::Session,
            allow_clear: true,
            key: key(),
            verifier: Box::new(Anyone),
        }),
        Vec::new(),
    );
    let outcome = server.advance(bytes, &mut answer);
    assert!(outcome.iter().flatten().all(|link| link.peer.cipher == Cipher::Clear));
    outcome.is_ok() && !answer.is_empty()
}

fn call() -> Vec<u8> {
    let (sealed, key) = TicketKey::new(SECRET).issue(Action::Call, [1; 16], 2, 3);
    ticket::packet(&sealed, &key, [4; 16])
}

fn connect_packet(bytes: &[u8]) -> bool {
    let packet = bytes.first_chunk().and_then(|packet| TicketKey::new(SECRET).open(packet));
    packet
        .inspect(|packet| {
            assert_eq!(
                (packet.ticket.listener, packet.ticket.identity, packet.call),
                ([1; 16], 2, [4; 16])
            )
        })
        .is_some()
}

fn probe() -> Vec<u8> {
    Head::new(kind::PROBE, 1, 2, 1, 9).tagged(&[1, 1]).bytes().into()
}

/// Each packet is also tried with a good tag, as a hostile neighbour could send it.
fn relay_packets(bytes: &[u8]) -> bool {
    let Some((head, _)) = Head::parse(bytes) else { return false };
    let (mut book, place) = (Book::in_memory(4, 4), |id| address(([10, 0, 0, id as u8], 1).into()));
    for id in [1, 2] {
        book.neighbours.put(
            id,
            &Neighbour {
                side: Side { id, key: [id; 2], address: place(id), ..Side::default() },
                is_sponsee: id - 1,
                heard_at: 5,
                ..Neighbour::default()
            },
        );
    }
    let forwarded = [head, head.tagged(&[1, 1]), head.tagged(&[2, 2])].map(|mut head| {
        [1, 2]
            .into_iter()
            .any(|from| rule::forward(&mut head, &place(from), 0, 5, &mut book).is_ok())
    });
    assert!(!forwarded[0] || head.tag == head.tag_for(&[1, 1]));
    forwarded[0]
}

fn shared_ring(bytes: &[u8]) -> bool {
    let words =
        bytes.as_chunks::<4>().0.as_chunks().0.iter().map(|&[offset, word]| {
            (u32::from_le_bytes(offset) % (1 << 20), u32::from_le_bytes(word))
        });
    tautline::testing::scribble_on_a_ring(words.take(32)).is_ok_and(|read| read > 0)
}

fn text_lines(bytes: &[u8]) -> bool {
    let mut lines = encoding::Lines::default();
    let mut any = false;
    for piece in bytes.chunks(7).chain([&[][..]]) {
        lines.feed(piece, |_, text| {
            for format in [Format::Bars, Format::Json] {
                match text.as_ref().map(|text| format.parse(text)) {
                    Ok(Ok(Line::Publish(path, value)))
                        if value::encode(&mut Vec::new(), &value).is_ok() =>
                    {
                        assert_one_line_that_reads_back(format, &path, &value);
                        any = true;
                    }
                    Ok(Err(cause)) => assert!(!cause.to_string().contains(char::is_control)),
                    _ => {}
                }
            }
        });
    }
    any
}
