//! The steps that each update goes through, on a batch of 1,000 f64 updates.

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use std::hint::black_box;
use tautline_protocol::item::{self, Item};
use tautline_protocol::record::{Cipher, HEADER, Opener, Sealer};
use tautline_protocol::{leb128, value};

const UPDATES: u32 = 1000;

fn encode(ids: &[leb128::Short], out: &mut Vec<u8>) {
    for &id in ids {
        value::encode_update(out, id, &f64::from(id.bits())).unwrap();
    }
}

fn steps(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("1000 updates");
    group.throughput(Throughput::Elements(UPDATES.into()));
    let (mut plaintext, mut frame) = (Vec::new(), Vec::new());
    let ids: Vec<_> = (1..=UPDATES).map(leb128::Short::new).collect();
    encode(&ids, &mut plaintext);

    group.bench_function("encode", |bencher| {
        bencher.iter(|| {
            frame.clear();
            encode(&ids, black_box(&mut frame));
        });
    });
    for &cipher in Cipher::sealed() {
        let (mut sealer, mut sealed) = (Sealer::new(cipher, &[7; 32]), Vec::new());
        sealer.seal_onto(&plaintext, &mut sealed);
        group.bench_function(format!("seal {}", cipher.name()), |bencher| {
            bencher.iter(|| {
                frame.resize(HEADER + plaintext.len(), 0);
                sealer.seal(black_box(&mut frame));
            });
        });
        group.bench_function(format!("open {}", cipher.name()), |bencher| {
            let opener = || Opener::new(cipher, &[7; 32]);
            bencher.iter_batched_ref(
                opener,
                |opener| opener.feed(black_box(&sealed)).unwrap(),
                BatchSize::NumIterations(16),
            );
        });
    }
    group.bench_function("decode", |bencher| {
        bencher.iter(|| {
            let mut rest = black_box(&plaintext[..]);
            while let Some((Item::Update { id, value_at }, length)) = item::next(rest, 0).unwrap() {
                black_box((id, value::decode(&rest[value_at..]).unwrap()));
                rest = &rest[length..];
            }
        });
    });
}

criterion_group!(benches, steps);
criterion_main!(benches);
