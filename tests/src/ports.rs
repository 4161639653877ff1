//! Loopback ports that stay ours while a server is down.

use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::ops::Range;
use std::sync::Mutex;

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

/// Below the ports of outgoing connections, and above those of private PostgreSQL servers.
const PORTS: Range<u16> = 20000..32000;

/// Holding the UDP port of the same number tells all other test programs that the TCP port is taken.
static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());

pub fn free_address() -> SocketAddr {
    for _ in 0..1000 {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(PORTS)));
        if let Ok(claim) = UdpSocket::bind(address)
            && can_bind(address)
        {
            CLAIMS.lock().unwrap().push(claim);
            return address;
        }
    }
    panic!("no free port in {PORTS:?}");
}

/// It does not listen: a process that another thread is just starting would hold the port for a moment.
fn can_bind(address: SocketAddr) -> bool {
    let socket = socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None).unwrap();
    sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    bind(&socket, &address).is_ok()
}

pub(crate) fn is_listening(address: SocketAddr) -> bool {
    TcpStream::connect(address).is_ok()
}
