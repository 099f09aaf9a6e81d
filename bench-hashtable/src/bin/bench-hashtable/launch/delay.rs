//! A relay that delays all traffic, to emulate a link with a long round trip.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

const READ_BYTES: usize = 256 << 10;
/// Past this many reads on the way, the sender waits.
const READS_MAX: usize = 1024;

/// Returns an address that leads to `target`. Its threads end with the process.
pub fn relay(target: String, round_trip: Duration) -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?.to_string();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            // The replica that dialled sees the connection close, and dials again.
            let _ = TcpStream::connect(&target).and_then(|far| {
                forward(near.try_clone()?, far.try_clone()?, round_trip / 2)?;
                forward(far, near, round_trip / 2)
            });
        }
    });
    Ok(address)
}

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, on_the_way) = mpsc::sync_channel::<(Instant, Vec<u8>)>(READS_MAX);
    thread::spawn(move || {
        let mut buffer = vec![0; READ_BYTES];
        while let Ok(len @ 1..) = from.read(&mut buffer)
            && sender
                .send((Instant::now() + delay, buffer[..len].to_vec()))
                .is_ok()
        {}
    });
    thread::spawn(move || {
        let _ = on_the_way.into_iter().try_for_each(|(due, bytes)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
    Ok(())
}
