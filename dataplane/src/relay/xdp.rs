//! Loading and attaching the XDP forwarder, and reaching its maps from user space.

use super::address;
use super::tables::{Book, Map};
use crate::{Error, ErrorKind, Result};
use aya::maps::{Array, HashMap, MapData, PerCpuArray};
use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, TestRun, TestRunOptions};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use tautline_ebpf::rule::{Config, Neighbour, Outcome, Pending};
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

    fn sweep(&mut self, keep: &dyn Fn(&V) -> bool) -> usize {
        let mut keys: Vec<K> = self.0.keys().map_while(std::result::Result::ok).collect();
        keys.retain(|key| {
            self.get(key).is_some_and(|value| keep(&value)) || self.0.remove(key).is_err()
        });
        keys.len()
    }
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
    // Of a verifier's log, only the end says what is wrong.
    let text = causes.join(": ");
    let words: Vec<_> = text.split_whitespace().collect();
    Error::new(
        ErrorKind::Io,
        format!("{what}: {}", words[words.len().saturating_sub(60)..].join(" ")),
    )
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
        let interfaces = match &settings.interfaces.0[..] {
            _ if choice == XdpChoice::Off => {
                Err(Error::new(ErrorKind::Config, "XDP is turned off"))
            }
            [] if own.ip().is_loopback() => {
                Err(Error::new(ErrorKind::Config, "XDP gains nothing on loopback"))
            }
            [] => interface_of(own.ip()).map(|name| vec![name]),
            named => Ok(named.to_vec()),
        };
        let started = interfaces.and_then(|interfaces| {
            let (mut forwarder, book) = Self::load(settings, own, 1)?;
            interfaces
                .iter()
                .try_for_each(|interface| forwarder.attach(interface, choice))
                .map(|()| (forwarder, book))
        });
        match started {
            Err(cause) if matches!(choice, XdpChoice::Auto | XdpChoice::Off) => {
                Ok((tracing::info!("forwarding in user space: {cause}"), None).1)
            }
            started => started.map(Some),
        }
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
        let (object, mut loader) =
            (other.unwrap_or_else(|| tautline_ebpf::FORWARDER.to_vec()), EbpfLoader::new());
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
        let mut forwarder = Self {
            programs,
            config: Config { address: address(own), sponsor: 0 },
            links: Vec::new(),
        };
        forwarder.program("forward")?;
        if rehearsed > 1 {
            forwarder.program("rehearse")?;
        }
        forwarder.set_sponsor(0).map(|()| {
            (
                forwarder,
                Book { sponsor: 0, neighbours: Box::new(neighbours), pending: Box::new(pending) },
            )
        })
    }

    fn program(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self
            .programs
            .program_mut(name)
            .and_then(|program| program.try_into().ok())
            .ok_or_else(missing)?;
        if program.fd().is_err() {
            program.load().map_err(|cause| failed("the kernel refuses the XDP program", &cause))?;
        }
        Ok(program)
    }

    /// A link never displaces another program: the kernel refuses it instead.
    fn attach(&mut self, interface: &str, choice: XdpChoice) -> Result<()> {
        let mut attach = |mode, name| {
            let (program, what) = (
                self.program("forward")?,
                format!("cannot attach XDP to {interface} in {name} mode"),
            );
            let link = program
                .attach(&interface.replace('\0', ""), mode)
                .and_then(|link| program.take_link(link));
            let link = link.map_err(|cause| failed(&what, &cause)).map_err(explain_busy)?;
            // Any other kind of attachment would outlive a SIGKILL.
            self.links.push(FdLink::try_from(link).map_err(|cause| failed(&what, &cause))?);
            tracing::info!("forwarding in XDP on {interface}, in {name} mode");
            Ok(())
        };
        match choice {
            XdpChoice::Generic => attach(XdpMode::Skb, "generic"),
            XdpChoice::Auto => attach(XdpMode::Driver, "driver")
                .inspect_err(|cause: &Error| tracing::info!("{cause}"))
                .or_else(|_| attach(XdpMode::Skb, "generic")),
            _ => attach(XdpMode::Driver, "driver"),
        }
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
        self.set("CONFIG", 0, bytemuck::cast::<_, [u64; 4]>(self.config))
    }

    /// The counters of all CPUs together.
    pub fn tally(&self) -> Result<Tally> {
        let (mut tally, unreadable) =
            (Tally::default(), |cause| failed("cannot read the XDP counters", &cause));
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

fn interface_of(ip: IpAddr) -> Result<String> {
    let interfaces =
        if_addrs::get_if_addrs().map_err(|cause| Error::io("cannot list the interfaces", cause))?;
    let holder = interfaces.into_iter().find(|interface| interface.ip() == ip);
    // An alias such as eth0:1 is not a device.
    let name = holder.and_then(|holder| holder.name.split(':').next().map(Into::into));
    name.ok_or_else(|| {
        Error::new(
            ErrorKind::Config,
            format!("no interface has the address {ip}; name one with --interface"),
        )
    })
}
