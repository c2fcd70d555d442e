//! What a relay needs to know of the host's network interfaces.

use crate::{Error, ErrorKind, Result};
use rustix::net::{AddressFamily, SocketType};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

/// `ETHTOOL_GDRVINFO`, which needs no privilege.
const GET_DRIVER_INFO: u32 = 3;

/// `struct ethtool_drvinfo`.
#[repr(C)]
struct DriverInfo {
    command: u32,
    driver: [u8; 32],
    rest: [u8; 160],
}

/// The name of the device that has `ip`.
pub(super) fn with_address(ip: IpAddr) -> Result<String> {
    let interfaces =
        if_addrs::get_if_addrs().map_err(|cause| Error::io("cannot list the interfaces", cause))?;
    let holder = interfaces.into_iter().find(|interface| interface.ip() == ip);
    // An alias such as eth0:1 is not a device.
    let name = holder.and_then(|holder| holder.name.split(':').next().map(Into::into));
    name.ok_or_else(|| {
        let cause = format!("no interface has the address {ip}; name one with --interface");
        Error::new(ErrorKind::Config, cause)
    })
}

/// It asks the driver, since `/sys` can belong to another network namespace.
#[allow(unsafe_code)]
pub(super) fn is_veth(name: &str) -> bool {
    let Ok(socket) = rustix::net::socket(AddressFamily::UNIX, SocketType::DGRAM, None) else {
        return false;
    };
    let mut info = DriverInfo { command: GET_DRIVER_INFO, driver: [0; _], rest: [0; _] };
    // SAFETY: zeros are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *place = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_data = (&raw mut info).cast();
    // SAFETY: the name ends with a zero, and the kernel writes only to `info`, which has its size.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    status == 0 && info.driver.starts_with(b"veth\0")
}
