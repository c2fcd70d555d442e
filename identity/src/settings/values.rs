//! The kinds of value in a settings file, each with the same spelling as its command-line flag.

use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};
use std::fmt::{self, Display};
use std::io::ErrorKind;
use std::marker::PhantomData;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;
use tautline_protocol::printable::Printable;
use tautline_protocol::value::parse_duration;

/// How a core talks to the kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Driver {
    /// io_uring where the host allows it, else epoll.
    #[default]
    Auto,
    /// io_uring, or an error.
    IoUring,
    /// epoll, through mio.
    Epoll,
}

impl Driver {
    /// The likely reason behind an error in setting up io_uring.
    #[doc(hidden)]
    pub fn why_unavailable(error: &std::io::Error) -> String {
        let cause = match error.kind() {
            ErrorKind::PermissionDenied => {
                "a seccomp profile or kernel.io_uring_disabled forbids it"
            }
            ErrorKind::Unsupported => {
                "a seccomp profile hides it, or the kernel was built without it"
            }
            ErrorKind::InvalidInput => "it needs Linux 6.1 or later",
            ErrorKind::OutOfMemory => "the limit on locked memory, `ulimit -l`, is too low",
            _ => "it could not be set up",
        };
        format!("io_uring is unavailable ({cause})")
    }
}

impl FromStr for Driver {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "auto" => Ok(Self::Auto),
            "io-uring" | "io_uring" => Ok(Self::IoUring),
            "epoll" | "mio" => Ok(Self::Epoll),
            _ => Err(format!("unknown driver `{}`; use auto, io-uring or epoll", Printable(text))),
        }
    }
}

impl Display for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::IoUring => "io-uring",
            Self::Epoll => "epoll",
        })
    }
}

/// What a core, or a thread that waits for one, does when there is no work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Idle {
    /// Use no CPU, and pay for a wake-up.
    #[default]
    Sleep,
    /// Use a whole CPU, and never pay for a wake-up.
    Spin,
    /// Spin for this long after the last work, then sleep.
    SpinThenSleep(Duration),
}

impl FromStr for Idle {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("spin:")) {
            ("sleep", _) => Ok(Self::Sleep),
            ("spin", _) => Ok(Self::Spin),
            (_, Some(time)) => span(time).map(Self::SpinThenSleep),
            _ => Err(format!(
                "unknown idle policy `{}`; use sleep, spin or spin:200us",
                Printable(text)
            )),
        }
    }
}

/// A way for a subscriber to reach a publisher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// A ring in shared memory, on one host.
    Shm,
    /// A direct connection.
    Tcp,
    /// A tunnel that a broker splices, to a publisher behind NAT.
    Broker,
    /// UDP through relays, on a way that tightens until it is direct.
    Relay,
    /// Through an edge, which subscribes once and fans out. It is used only when asked for.
    Edge,
}

impl Route {
    const NAMED: &[(&str, Self)] = &[
        ("shm", Self::Shm),
        ("tcp", Self::Tcp),
        ("broker", Self::Broker),
        ("relay", Self::Relay),
        ("edge", Self::Edge),
    ];
}

impl FromStr for Route {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        Self::NAMED.iter().find(|(name, _)| *name == text).map(|&(_, route)| route).ok_or_else(
            || {
                let names: Vec<_> = Self::NAMED.iter().map(|&(name, _)| name).collect();
                format!("unknown route `{}`; use one of: {}", Printable(text), names.join(", "))
            },
        )
    }
}

impl Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMED.iter().find(|(_, route)| route == self).map_or("", |(name, _)| name))
    }
}

/// How a relay uses XDP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum XdpChoice {
    /// Driver mode, else generic mode, else user space alone.
    #[default]
    Auto,
    Driver,
    Generic,
    Off,
}

impl FromStr for XdpChoice {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "auto" => Ok(Self::Auto),
            "driver" | "native" => Ok(Self::Driver),
            "generic" | "skb" => Ok(Self::Generic),
            "off" => Ok(Self::Off),
            _ => Err(format!(
                "unknown XDP mode `{}`; use auto, driver, generic or off",
                Printable(text)
            )),
        }
    }
}

/// What an edge node does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EdgeRole {
    #[default]
    Both,
    Edge,
    Search,
}

impl EdgeRole {
    pub fn holds_clients(self) -> bool {
        self != Self::Search
    }

    pub fn searches(self) -> bool {
        self != Self::Edge
    }
}

impl FromStr for EdgeRole {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "both" => Ok(Self::Both),
            "edge" => Ok(Self::Edge),
            "search" => Ok(Self::Search),
            _ => Err(format!("unknown role `{}`; use edge, search or both", Printable(text))),
        }
    }
}

/// The longest time that a setting can hold. Adding it to a clock cannot overflow.
pub const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

/// Reads a length of time for a setting.
pub fn span(text: &str) -> Result<Duration, String> {
    let time = parse_duration(text.trim())?;
    if time > LONGEST { Err("the longest time allowed is a year".into()) } else { Ok(time) }
}

/// Checks the form of `host:port`, without looking it up.
pub fn check_address(address: &str) -> Result<(), crate::SettingsError> {
    let named = |(host, port): (&str, &str)| {
        let plain = |c: char| c.is_alphanumeric() || "-._".contains(c);
        !host.is_empty() && host.chars().all(plain) && port.parse::<u16>().is_ok()
    };
    if address.parse::<SocketAddr>().is_ok() || address.split_once(':').is_some_and(named) {
        return Ok(());
    }
    let cause =
        format!("`{}` is not a host:port, such as 10.0.0.1:4747 or [::1]:4747", Printable(address));
    Err(crate::SettingsError(cause))
}

/// Checks the form of a web origin, which a browser always sends with its scheme.
pub fn origin(text: &str) -> Result<String, &'static str> {
    match text.split_once("://") {
        Some((_, host)) if !host.trim_end_matches('/').contains(['/', '*']) => Ok(text.into()),
        None if text == "null" => Ok(text.into()),
        _ => Err("must be a scheme and a host, such as https://example.com"),
    }
}

/// Looks up `host:port`.
pub fn resolve(address: &str) -> Result<Vec<SocketAddr>, String> {
    let found = address.trim().to_socket_addrs().map(Iterator::collect);
    found.map_err(|cause| format!("cannot look up `{}`: {cause}", Printable(address)))
}

/// A value written as a string.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.trim().parse().map(Self).map_err(D::Error::custom)
    }
}

/// A length of time, such as `"1.5s"`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let expected = |_| D::Error::custom("expected a length of time in quotes, such as \"5s\"");
        span(&String::deserialize(deserializer).map_err(expected)?)
            .map(Self)
            .map_err(D::Error::custom)
    }
}

/// A list of strings, or one string with commas between its items.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: FromStr> FromStr for List<T> {
    type Err = T::Err;
    fn from_str(text: &str) -> Result<Self, T::Err> {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        items.map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ListVisitor(PhantomData))
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: FromStr<Err: Display>> Visitor<'de> for ListVisitor<T> {
    type Value = List<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string or a list of strings")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<List<T>, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<List<T>, A::Error> {
        let all = std::iter::from_fn(|| items.next_element::<Parsed<T>>().transpose());
        all.map(|item| Ok(item?.0)).collect::<Result<_, _>>().map(List)
    }
}
