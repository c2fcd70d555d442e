//! Loading and attaching the XDP forwarder, and reaching its maps from user space.

use super::tables::{Book, Counts, Map, Shares};
use super::{address, interface};
use crate::{Error, ErrorKind, Result};
use ahash::AHashMap;
use aya::maps::{Array, HashMap, MapData, PerCpuArray};
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, TestRun, TestRunOptions};
use std::net::SocketAddr;
use std::time::Duration;
use tautline_ebpf::rule::{Config, HOST_GROUPS, Neighbour, Outcome, Pending};
use tautline_identity::settings::{self, XdpChoice};

/// A count for each [`Outcome`].
pub type Tally = [u64; Outcome::ALL.len()];

/// A BPF hash map whose values are `N` words.
struct Kernel<K, const N: usize>(HashMap<MapData, K, [u64; N]>);

impl<K: aya::Pod + Send, V: bytemuck::Pod, const N: usize> Map<K, V> for Kernel<K, N> {
    fn get(&self, key: &K) -> Option<V> {
        self.0.get(key, 0).ok().map(|words| *bytemuck::from_bytes(bytemuck::cast_slice(&words)))
    }

    fn put(&mut self, key: K, value: &V) -> bool {
        <[u64; N]>::try_from(bytemuck::cast_slice(bytemuck::bytes_of(value)))
            .is_ok_and(|words| self.0.insert(key, words, 0).is_ok())
    }

    fn sweep(&mut self, keep: &mut dyn FnMut(&V) -> bool) -> usize {
        let mut keys: Vec<K> = self.0.keys().map_while(std::result::Result::ok).collect();
        keys.retain(|key| {
            self.get(key).is_some_and(|value| keep(&value)) || self.0.remove(key).is_err()
        });
        keys.len()
    }
}

impl Counts for Array<MapData, u64> {
    fn get(&self, group: u32) -> u64 {
        Array::get(self, &group, 0).unwrap_or(0)
    }

    fn set(&mut self, group: u32, count: u64) {
        // This fails only for an index out of range.
        let _ = Array::set(self, group, count, 0);
    }

    fn reset(&mut self, counts: AHashMap<u32, u64>) {
        for group in 0..HOST_GROUPS {
            Counts::set(self, group, Counts::get(&counts, group));
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Driver,
    Generic,
}

/// The loaded program. It detaches when this is dropped or the process dies, however it dies.
pub struct Forwarder {
    programs: Ebpf,
    config: Config,
    links: Vec<FdLink>,
}

/// An error with all its causes, on one line.
fn failed(what: &str, error: &dyn std::error::Error) -> Error {
    let causes: Vec<_> = std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect();
    Error::new(ErrorKind::Io, format!("{what}: {}", causes.join(": ")))
}

/// Of the verifier's log it keeps only the verdict, which comes just before the statistics.
fn refused(error: &ProgramError) -> Error {
    const WHAT: &str = "the kernel refuses the XDP program";
    const STATISTICS: [&str; 3] = ["verification time", "stack depth", "processed"];
    let ProgramError::LoadError { io_error, verifier_log } = error else {
        return failed(WHAT, error);
    };
    let log = verifier_log.to_string();
    let tail = &log[log.ceil_char_boundary(log.len().saturating_sub(4096))..];
    tracing::debug!("the verifier's log ends: {tail}");
    let is_statistic = |line: &str| STATISTICS.iter().any(|start| line.starts_with(start));
    let cause = match tail.lines().rfind(|line| !line.is_empty() && !is_statistic(line)) {
        Some(verdict) => format!("{WHAT} ({verdict}): {io_error}; CAP_PERFMON may help"),
        None => format!("{WHAT}, which needs CAP_BPF and CAP_NET_ADMIN: {io_error}"),
    };
    Error::new(ErrorKind::Io, cause)
}

fn missing() -> Error {
    Error::new(ErrorKind::Config, "the XDP object lacks a program or a map")
}

impl Forwarder {
    /// Attaches as the settings ask, and logs how. `None` leaves all forwarding to user space.
    pub(super) fn start(
        settings: &settings::Relay,
        own: SocketAddr,
    ) -> Result<Option<(Self, Book)>> {
        let choice = settings.xdp.0;
        let is_on_loopback = settings.interfaces.0.is_empty() && own.ip().is_loopback();
        if choice == XdpChoice::Off {
            tracing::info!("forwarding in user space: XDP is turned off");
            return Ok(None);
        } else if is_on_loopback && choice == XdpChoice::Auto {
            tracing::info!("forwarding in user space: XDP gains nothing on loopback");
            return Ok(None);
        } else if is_on_loopback {
            return Err(Error::new(ErrorKind::Config, "XDP gains nothing on loopback"));
        }
        match Self::load_and_attach(settings, own) {
            Err(cause) if choice == XdpChoice::Auto => {
                tracing::warn!("forwarding in user space: {cause}");
                Ok(None)
            }
            started => started.map(Some),
        }
    }

    fn load_and_attach(settings: &settings::Relay, own: SocketAddr) -> Result<(Self, Book)> {
        let interfaces = match &settings.interfaces.0[..] {
            [] => vec![interface::with_address(own.ip())?],
            named => named.to_vec(),
        };
        let (mut forwarder, book) = Self::load(settings, own, 1)?;
        // Driver mode attaches to a veth, and then loses what it sends unless the peer is set up for it.
        let veth = interfaces.iter().find(|name| interface::is_veth(name));
        match (settings.xdp.0, veth) {
            (XdpChoice::Generic, _) | (XdpChoice::Auto, Some(_)) => {
                forwarder.attach(&interfaces, Mode::Generic)?;
            }
            (XdpChoice::Auto, None) => {
                if let Err(cause) = forwarder.attach(&interfaces, Mode::Driver) {
                    tracing::info!("{cause}");
                    forwarder.attach(&interfaces, Mode::Generic)?;
                }
            }
            (_, veth) => {
                forwarder.attach(&interfaces, Mode::Driver)?;
                if let Some(veth) = veth {
                    tracing::warn!(
                        "{veth} is a veth, so driver mode delivers only after \
                         `ethtool -K PEER gro on tso off tx off` at its other end"
                    );
                }
            }
        }
        Ok((forwarder, book))
    }

    /// Loads the program without attaching it. `rehearsed` is the number of flows for [`Forwarder::rehearse`].
    pub fn load(
        settings: &settings::Relay,
        own: SocketAddr,
        rehearsed: u32,
    ) -> Result<(Self, Book)> {
        let other = settings
            .xdp_object
            .as_ref()
            .map(|file| std::fs::read(file).map_err(|cause| Error::io(file.display(), cause)))
            .transpose()?;
        // The parser wants it aligned, as a heap block is.
        let object = other.unwrap_or_else(|| tautline_ebpf::FORWARDER.to_vec());
        let mut loader = EbpfLoader::new();
        loader
            .map_max_entries("NEIGHBOURS", settings.neighbours)
            .map_max_entries("PENDING", settings.pending)
            .map_max_entries("REHEARSED", rehearsed);
        let loaded = loader.btf(None).load(&object);
        let mut programs = loaded.map_err(|cause| {
            failed("cannot load XDP, which needs Linux 5.18, CAP_BPF and CAP_NET_ADMIN", &cause)
        })?;
        let mut take = |name| programs.take_map(name).ok_or_else(missing);
        let unusable = |cause| failed("the XDP object's maps are not the expected ones", &cause);
        let neighbours = Kernel::<_, { size_of::<Neighbour>() / 8 }>(
            take("NEIGHBOURS")?.try_into().map_err(unusable)?,
        );
        let pending = Kernel::<_, { size_of::<Pending>() / 8 }>(
            take("PENDING")?.try_into().map_err(unusable)?,
        );
        let requests: Array<_, u64> = take("REQUESTS")?.try_into().map_err(unusable)?;
        let mut forwarder = Self {
            programs,
            config: Config {
                address: address(own),
                sponsor: 0,
                is_generic: 0,
                host_share: u64::MAX,
            },
            links: Vec::new(),
        };
        forwarder.program("forward")?;
        if rehearsed > 1 {
            forwarder.program("rehearse")?;
        }
        forwarder.configure()?;
        let book = Book {
            sponsor: 0,
            neighbours: Box::new(neighbours),
            pending: Box::new(pending),
            shares: Shares::unlimited(Box::new(requests)),
        };
        Ok((forwarder, book))
    }

    fn program(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self
            .programs
            .program_mut(name)
            .and_then(|program| program.try_into().ok())
            .ok_or_else(missing)?;
        if program.fd().is_err() {
            program.load().map_err(|cause| refused(&cause))?;
        }
        Ok(program)
    }

    /// Attaches to all the interfaces or to none, since a packet can be redirected only between
    /// interfaces in one mode. A link never displaces another program: the kernel refuses it instead.
    fn attach(&mut self, interfaces: &[String], mode: Mode) -> Result<()> {
        self.config.is_generic = (mode == Mode::Generic).into();
        self.configure()?;
        let (kernel_mode, name) = match mode {
            Mode::Driver => (XdpMode::Driver, "driver"),
            Mode::Generic => (XdpMode::Skb, "generic"),
        };
        let program = self.program("forward")?;
        let mut links = Vec::new();
        for interface in interfaces {
            let what = format!("cannot attach XDP to {interface} in {name} mode");
            let link = program
                .attach(&interface.replace('\0', ""), kernel_mode)
                .and_then(|link| program.take_link(link));
            let link = link.map_err(|cause| failed(&what, &cause)).map_err(explain_busy)?;
            // Any other kind of attachment would outlive a SIGKILL.
            links.push(FdLink::try_from(link).map_err(|cause| failed(&what, &cause))?);
        }
        self.links = links;
        for interface in interfaces {
            tracing::info!("forwarding in XDP on {interface}, in {name} mode");
        }
        Ok(())
    }

    fn set<T: aya::Pod>(&mut self, map: &str, index: u32, value: T) -> Result<()> {
        let array = Array::try_from(self.programs.map_mut(map).ok_or_else(missing)?);
        array
            .and_then(|mut array| array.set(index, value, 0))
            .map_err(|cause| failed("cannot configure the XDP program", &cause))
    }

    /// Tells the program who may speak for others.
    pub fn set_sponsor(&mut self, sponsor: u64) -> Result<()> {
        self.config.sponsor = sponsor;
        self.configure()
    }

    pub(super) fn set_host_share(&mut self, requests: u64) -> Result<()> {
        self.config.host_share = requests;
        self.configure()
    }

    fn configure(&mut self) -> Result<()> {
        self.set("CONFIG", 0, bytemuck::cast::<_, [u64; 6]>(self.config))
    }

    /// The counters of all CPUs together.
    pub fn tally(&self) -> Result<Tally> {
        let mut tally = Tally::default();
        let unreadable = |cause| failed("cannot read the XDP counters", &cause);
        let counters: PerCpuArray<_, u64> =
            self.programs.map("COUNTERS").ok_or_else(missing)?.try_into().map_err(unreadable)?;
        for (total, each) in tally.iter_mut().zip(counters.iter()) {
            *total = each.map_err(unreadable)?.iter().sum();
        }
        Ok(tally)
    }

    /// Runs the program on a frame with `BPF_PROG_TEST_RUN`. Gives its verdict, the frame after it,
    /// and the mean time of a round.
    pub fn test_run(
        &mut self,
        program: &str,
        frame: &[u8],
        repeat: u32,
    ) -> Result<(u32, Vec<u8>, Duration)> {
        let mut after = vec![0; frame.len()];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut after),
            repeat,
            ..TestRunOptions::default()
        };
        let result = self
            .program(program)?
            .test_run(options)
            .map_err(|cause| failed("the test run failed", &cause))?;
        Ok((result.return_value, after, result.duration))
    }

    /// The mean time to put the next of `frames` in place and, with `forwards`, to handle it. They
    /// have one length, of at least 128 bytes.
    pub fn rehearse(
        &mut self,
        frames: &[Vec<u8>],
        forwards: bool,
        repeat: u32,
    ) -> Result<Duration> {
        for (frame, index) in frames.iter().zip(0..) {
            self.set::<[u8; 128]>("REHEARSED", index, *frame.first_chunk().ok_or_else(missing)?)?;
        }
        self.set("REHEARSAL", 0, [0, frames.len() as u32, forwards.into()])?;
        self.test_run("rehearse", frames.first().ok_or_else(missing)?, repeat)
            .map(|(.., time)| time)
    }
}

fn explain_busy(cause: Error) -> Error {
    let taken = [libc::EBUSY, libc::EEXIST]
        .iter()
        .any(|code| cause.to_string().contains(&format!("os error {code})")));
    if taken { cause.context("the interface has another XDP program") } else { cause }
}
