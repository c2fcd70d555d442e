//! Joins the decoders, which the seeded tests run too, to libFuzzer.

pub mod decoders;

/// Each input is tried as it is, and as changes to a sound sample, which gets it past magic numbers.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
            use $crate::decoders::{ALL, damage};
            let (_, decode, sample) =
                ALL.into_iter().find(|(name, ..)| *name == stringify!($name)).unwrap();
            static SAMPLE: std::sync::OnceLock<Vec<u8>> = std::sync::OnceLock::new();
            decode(bytes);
            decode(&damage(SAMPLE.get_or_init(sample), bytes));
        });
    };
}
