//! A broker's table of listeners, at a million entries.

use criterion::{Criterion, criterion_group, criterion_main};
use std::hint::black_box;
use tautline::internal::ListenerTable;

const LISTENERS: u128 = 1_000_000;

fn table(criterion: &mut Criterion) {
    let (mut table, mut random) = (ListenerTable::default(), fastrand::Rng::with_seed(1));
    (0..LISTENERS).for_each(|id| _ = table.insert(id.to_le_bytes()));
    let mut group = criterion.benchmark_group("a million listeners");
    group.bench_function("find", |bencher| {
        bencher.iter(|| black_box(table.find(&random.u128(..LISTENERS).to_le_bytes()).unwrap()))
    });
    group.bench_function("replace", |bencher| {
        bencher.iter(|| {
            let id = random.u128(..LISTENERS).to_le_bytes();
            table.remove(table.find(&id).unwrap());
            table.insert(id)
        });
    });
}

criterion_group!(benches, table);
criterion_main!(benches);
