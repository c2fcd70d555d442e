//! Reading and rewriting Ethernet, IP and UDP. Every offset is a constant, so the verifier needs no
//! more privilege than `CAP_BPF`.

use aya_ebpf::programs::XdpContext;
use tautline_ebpf::packet::{Address, HEAD_BYTES, Head, MAX_DATAGRAM, PROBE_BYTES};
use tautline_ebpf::rule::{Link, Onward};

const IP: usize = 14;
const UDP_PROTOCOL: u8 = 17;
const HOP_LIMIT: u8 = 64;
/// An IPv4-mapped address has these bytes in front.
const MAPPED: u64 = 0xffff_0000;

#[derive(Clone, Copy)]
pub struct Frame {
    start: usize,
    end: usize,
}

impl Frame {
    #[inline(always)]
    pub fn of(context: &XdpContext) -> Self {
        Self { start: context.data(), end: context.data_end() }
    }

    #[inline(always)]
    fn holds(self, bytes: usize) -> bool {
        self.start + bytes <= self.end
    }

    #[inline(always)]
    pub fn read<T: Copy, const AT: usize>(self) -> Option<T> {
        self.holds(AT + size_of::<T>()).then(|| self.get(AT))
    }

    /// The caller has checked the length, and the verifier refuses the program if it has not.
    #[inline(always)]
    fn get<T: Copy>(self, at: usize) -> T {
        // SAFETY: see above. The JIT handles any alignment, while `read_unaligned` would go bytewise.
        unsafe { ((self.start + at) as *const T).read_volatile() }
    }

    #[inline(always)]
    fn set<T: Copy>(self, at: usize, value: T) {
        // SAFETY: as for `get`.
        unsafe { ((self.start + at) as *mut T).write_volatile(value) }
    }

    #[inline(always)]
    pub fn restore(self, start: &[u64; 16]) -> Option<()> {
        self.holds(128)
            .then(|| start.iter().enumerate().for_each(|(at, &word)| self.set(8 * at, word)))
    }
}

/// A sum of 16-bit words in ones' complement, kept in a wider register.
#[inline(always)]
fn halves(word: u64) -> u64 {
    (word >> 32) + (word & 0xffff_ffff)
}

#[inline(always)]
fn fold(sum: u64) -> u16 {
    let sum = halves(sum);
    let sum = (sum >> 16) + (sum & 0xffff);
    let sum = (sum >> 16) + (sum & 0xffff);
    ((sum >> 16) + (sum & 0xffff)) as u16
}

/// A frame that holds the headers of a plain UDP datagram: no VLAN tag, options, fragment or extension.
#[derive(Clone, Copy)]
pub struct Udp<const V6: bool>(Frame);

impl<const V6: bool> Udp<V6> {
    const SOURCE: usize = IP + if V6 { 8 } else { 12 };
    const DESTINATION: usize = IP + if V6 { 24 } else { 16 };
    const UDP: usize = IP + if V6 { 40 } else { 20 };
    const HEAD: usize = Self::UDP + 8;

    #[inline(always)]
    pub fn addressed_to(frame: Frame, own: &Address) -> Option<Self> {
        if !frame.holds(Self::HEAD) {
            return None;
        }
        let udp = Self(frame);
        let length = u16::from_be(frame.get(Self::UDP + 4));
        let plain = if V6 {
            frame.get::<u8>(IP) >> 4 == 6
                && frame.get::<u8>(IP + 6) == UDP_PROTOCOL
                && u16::from_be(frame.get(IP + 4)) == length
        } else {
            let whole = u16::from_be(frame.get(IP + 6)) & 0x3fff == 0
                && u16::from_be(frame.get(IP + 2)) == length.wrapping_add(20);
            frame.get::<u8>(IP) == 0x45 && frame.get::<u8>(IP + 9) == UDP_PROTOCOL && whole
        };
        (plain && udp.address(Self::DESTINATION, Self::UDP + 2) == *own).then_some(udp)
    }

    #[inline(always)]
    fn address(self, ip: usize, port: usize) -> Address {
        let ip = if V6 {
            [self.0.get(ip), self.0.get(ip + 8)]
        } else {
            [0, u64::from(self.0.get::<u32>(ip)) << 32 | MAPPED]
        };
        Address { ip, port: u16::from_be(self.0.get(port)).into() }
    }

    #[inline(always)]
    pub fn source(self) -> Address {
        self.address(Self::SOURCE, Self::UDP)
    }

    /// `None` for what the kernel should look at: too short, too long or coalesced, or with a bad checksum field.
    #[inline(always)]
    pub fn head(self) -> Option<Head> {
        let frame = self.0;
        let length = usize::from(u16::from_be(frame.get(Self::UDP + 4)));
        let has_sound_ip =
            if V6 { frame.get::<u16>(Self::UDP + 6) != 0 } else { self.ipv4_sum() == 0xffff };
        if !frame.holds(Self::HEAD + HEAD_BYTES) || length > 8 + MAX_DATAGRAM || !has_sound_ip {
            return None;
        }
        let word = |at: usize| frame.get::<u64>(Self::HEAD + 8 * at);
        let mut head = Head {
            requester: word(0),
            receiver: word(1),
            fields: word(2),
            tag: word(3),
            next: [0; 4],
        };
        if head.is_probe() {
            head.next = frame
                .holds(Self::HEAD + PROBE_BYTES)
                .then(|| [word(4), word(5), word(6), word(7)])?;
        }
        (head.is_known() && length >= 8 + head.length()).then_some(head)
    }

    #[inline(always)]
    fn ipv4_sum(self) -> u16 {
        fold(
            halves(self.0.get(IP))
                + halves(self.0.get(IP + 8))
                + u64::from(self.0.get::<u32>(IP + 16)),
        )
    }

    /// The sum of the pseudo-header: both addresses, the protocol and the length.
    #[inline(always)]
    fn pseudo_sum(self) -> u16 {
        let word = |at: usize| halves(self.0.get(Self::SOURCE + at));
        let addresses = if V6 { word(0) + word(8) + word(16) + word(24) } else { word(0) };
        let length = self.0.get::<u16>(Self::UDP + 4);
        fold(addresses + u64::from(length) + u64::from(u16::from(UDP_PROTOCOL).to_be()))
    }

    /// A sender that leaves the checksum to a device puts only the pseudo-header's sum there. One
    /// finished checksum in 65,536 looks the same.
    #[inline(always)]
    pub fn looks_unfinished(self) -> bool {
        self.0.get::<u16>(Self::UDP + 6) == self.pseudo_sum()
    }

    /// Leaves the checksum of a rewritten datagram to the device, as its sender did.
    #[inline(always)]
    pub fn leave_unfinished(self) {
        self.0.set(Self::UDP + 6, self.pseudo_sum());
    }

    /// The frame's Ethernet addresses, swapped, and the interface.
    #[inline(always)]
    pub fn way_back(self, interface: u64) -> Link {
        let own = self.0.get::<u64>(0) << 16 >> 16;
        let theirs = self.0.get::<u64>(6) << 16 >> 16;
        [theirs | own << 48, own >> 16 | interface << 32]
    }

    /// Writes a word that the UDP checksum covers, and gives what that adds to its sum.
    #[inline(always)]
    fn replace(self, at: usize, word: u64) -> u64 {
        let change = halves(!self.0.get::<u64>(at)) + halves(word);
        self.0.set(at, word);
        change
    }

    #[inline(always)]
    pub fn rewrite(self, head: &Head, onward: &Onward) -> Option<()> {
        let frame = self.0;
        let mut change = 0;
        if head.is_probe() {
            frame.holds(Self::HEAD + PROBE_BYTES).then_some(())?;
            head.next.iter().enumerate().for_each(|(at, &word)| {
                change += self.replace(Self::HEAD + HEAD_BYTES + 8 * at, word)
            });
        }
        change +=
            self.replace(Self::HEAD + 16, head.fields) + self.replace(Self::HEAD + 24, head.tag);
        frame.set(0, onward.link[0]);
        frame.set(8, onward.link[1] as u32);
        if V6 {
            for at in [0, 8] {
                change += self.replace(Self::SOURCE + at, frame.get(Self::DESTINATION + at));
                change += self.replace(Self::DESTINATION + at, onward.address.ip[at / 8]);
            }
            frame.set(IP + 7, HOP_LIMIT);
        } else {
            change += self.replace(
                Self::SOURCE,
                u64::from(frame.get::<u32>(Self::DESTINATION)) | onward.address.ip[1] >> 32 << 32,
            );
            frame.set(IP + 8, u32::from(HOP_LIMIT) | u32::from(UDP_PROTOCOL) << 8);
            frame.set(IP + 10, !self.ipv4_sum());
        }
        let old_port = frame.get::<u16>(Self::UDP);
        let port = (onward.address.port as u16).to_be();
        let checksum = frame.get::<u16>(Self::UDP + 6);
        frame.set(Self::UDP, u32::from(frame.get::<u16>(Self::UDP + 2)) | u32::from(port) << 16);
        // Zero means that there is no checksum, so it stays zero, and a computed zero goes as all ones.
        if checksum != 0 {
            let updated =
                !fold(u64::from(!checksum) + u64::from(!old_port) + u64::from(port) + change);
            frame.set(Self::UDP + 6, if updated == 0 { 0xffff } else { updated });
        }
        Some(())
    }
}
