//! SipHash-2-4 over whole words, in a form that the BPF verifier accepts: no loops and no slices.

pub type Key = [u64; 2];

pub struct SipHash([u64; 4]);

impl SipHash {
    #[inline(always)]
    pub fn new([k0, k1]: Key) -> Self {
        Self([
            k0 ^ 0x736f_6d65_7073_6575,
            k1 ^ 0x646f_7261_6e64_6f6d,
            k0 ^ 0x6c79_6765_6e65_7261,
            k1 ^ 0x7465_6462_7974_6573,
        ])
    }

    #[inline(always)]
    fn round(self) -> Self {
        let [a, b, c, d] = self.0;
        let (a, c) = (a.wrapping_add(b), c.wrapping_add(d));
        let (b, d) = (b.rotate_left(13) ^ a, d.rotate_left(16) ^ c);
        let (a, c) = (a.rotate_left(32).wrapping_add(d), c.wrapping_add(b));
        Self([a, b.rotate_left(17) ^ c, c.rotate_left(32), d.rotate_left(21) ^ a])
    }

    /// Takes in eight little-endian bytes.
    #[inline(always)]
    #[must_use]
    pub fn word(mut self, word: u64) -> Self {
        self.0[3] ^= word;
        self = self.round().round();
        self.0[0] ^= word;
        self
    }

    /// Takes in the low seven bytes of `last`, which follow this many whole words.
    #[inline(always)]
    pub fn finish(mut self, last: u64, words: u64) -> u64 {
        self = self.word(last << 8 >> 8 | (8 * words + 7) << 56);
        self.0[2] ^= 0xff;
        let [a, b, c, d] = self.round().round().round().round().0;
        a ^ b ^ c ^ d
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_siphasher_crate() {
        let bytes: [u8; 24] = core::array::from_fn(|at| (at * 37) as u8);
        let [a, b, last]: [u64; 3] = bytemuck::cast(bytes);
        let expected =
            siphasher::sip::SipHasher24::new_with_keys(3, u64::MAX - 5).hash(&bytes[..23]);
        assert_eq!(SipHash::new([3, u64::MAX - 5]).word(a).word(b).finish(last, 2), expected);
    }
}
