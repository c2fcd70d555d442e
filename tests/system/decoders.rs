//! The fuzzers' decoders on seeded input.

#[path = "../../fuzz/src/decoders.rs"]
pub mod all;

#[test]
fn every_decoder_takes_its_sample_and_survives_damage_and_noise() {
    for (name, decode, sample) in all::ALL {
        let (sample, mut random) = (sample(), fastrand::Rng::with_seed(1));
        assert!(decode(&sample), "{name} refuses its sample");
        let refused = (0..1500).filter(|round| {
            let noise: Vec<u8> =
                (0..3 + round % 30).map(|_| random.u8(..) >> random.u8(..3)).collect();
            !(decode(&noise) | decode(&all::damage(&sample, &noise)))
        });
        assert!(refused.count() > 0, "{name} refuses nothing");
    }
}
