//! The relay's XDP program. It forwards what the rule allows, and passes all else untouched.

#![no_std]
#![no_main]

mod frame;
mod tables;

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::helpers::{bpf_ktime_get_coarse_ns, bpf_redirect};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::XdpContext;
use frame::{Frame, Udp};
use tables::Maps;
use tautline_ebpf::packet::Address;
use tautline_ebpf::rule::{self, Config, Outcome};

#[map]
static CONFIG: Array<Config> = Array::with_max_entries(1, 0);
#[map]
static COUNTERS: PerCpuArray<u64> = PerCpuArray::with_max_entries(Outcome::ALL.len() as u32, 0);

#[xdp(frags)]
pub fn forward(context: XdpContext) -> u32 {
    handle(&context)
}

#[inline(always)]
fn handle(context: &XdpContext) -> u32 {
    let frame = Frame::of(context);
    let decided = match (CONFIG.get(0), frame.read::<u16, 12>().map(u16::from_be)) {
        (Some(config), Some(0x0800)) => decide::<false>(context, frame, config),
        (Some(config), Some(0x86dd)) => decide::<true>(context, frame, config),
        _ => Err(Outcome::Foreign),
    };
    if let Some(counter) = COUNTERS.get_ptr_mut(decided.err().unwrap_or(Outcome::Forwarded) as u32)
    {
        // SAFETY: the entry is this CPU's own, and an XDP program is not preempted by another.
        unsafe { *counter += 1 };
    }
    decided.unwrap_or_else(|outcome| if outcome.is_drop() { XDP_DROP } else { XDP_PASS })
}

/// Every check is done before the first byte changes.
#[inline(always)]
fn decide<const V6: bool>(
    context: &XdpContext,
    frame: Frame,
    config: &Config,
) -> Result<u32, Outcome> {
    let udp = Udp::<V6>::addressed_to(frame, &config.address).ok_or(Outcome::Foreign)?;
    let mut head = udp.head().ok_or(Outcome::Malformed)?;
    let source = udp.source();
    let ingress = context.ingress_ifindex() as u64;
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_coarse_ns() } / 1_000_000_000;
    let arrival = udp.way_back(ingress);
    let mut maps = Maps { now, sponsor: config.sponsor, host_share: config.host_share, arrival };
    let onward = rule::forward(&mut head, &source, 0, now, &mut maps)?;
    let egress = onward.link[1] >> 32;
    if egress == 0 {
        return Err(Outcome::NoLink);
    }
    let is_unfinished = udp.looks_unfinished();
    let was_unfinished = config.is_generic != 0 && note_checksum(&source, is_unfinished);
    if is_unfinished && !was_unfinished {
        return Err(Outcome::Unfinished);
    }
    udp.rewrite(&head, &onward).ok_or(Outcome::Malformed)?;
    if is_unfinished {
        udp.leave_unfinished();
    }
    // SAFETY: the helper only notes the interface.
    Ok(if egress == ingress { XDP_TX } else { unsafe { bpf_redirect(egress as u32, 0) as u32 } })
}

const SOURCE_BITS: u32 = 12;

/// By a hash of its source, whether the last packet's checksum looked unfinished. Two in a row are
/// no coincidence.
#[map]
static UNFINISHED: Array<u64> = Array::with_max_entries(1 << SOURCE_BITS, 0);

/// Says whether the source's packet before this one looked unfinished.
#[inline(always)]
fn note_checksum(source: &Address, is_unfinished: bool) -> bool {
    let index = rule::spread(source.ip[0] ^ source.ip[1] ^ source.port, SOURCE_BITS);
    let Some(entry) = UNFINISHED.get_ptr_mut(index) else { return false };
    // SAFETY: it is a plain word. If another CPU changes it meanwhile, a packet goes to user space.
    let entry = unsafe { &mut *entry };
    let was_unfinished = *entry != 0;
    if was_unfinished != is_unfinished {
        *entry = is_unfinished.into();
    }
    was_unfinished
}

/// The start of a frame for each flow of a benchmark.
#[map]
static REHEARSED: Array<[u64; 16]> = Array::with_max_entries(1, 0);
/// The next flow, the number of flows, and whether to forward.
#[map]
static REHEARSAL: Array<[u32; 3]> = Array::with_max_entries(1, 0);

/// For `taut bench relay` only, and never attached. A test run repeats a program on whatever the
/// last round left, so this puts the next flow's frame in place first.
#[xdp(frags)]
pub fn rehearse(context: XdpContext) -> u32 {
    // SAFETY: one test run uses the entry at a time.
    let Some([next, flows, forwards]) =
        REHEARSAL.get_ptr_mut(0).map(|state| unsafe { &mut *state })
    else {
        return XDP_ABORTED;
    };
    *next = if *next + 1 < *flows { *next + 1 } else { 0 };
    match REHEARSED.get(*next).and_then(|start| Frame::of(&context).restore(start)) {
        Some(()) if *forwards != 0 => handle(&context),
        Some(()) => XDP_PASS,
        None => XDP_ABORTED,
    }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier would refuse a program that could get here.
    loop {}
}
