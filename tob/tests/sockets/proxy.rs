//! A TCP relay whose connections can die without a word.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

pub struct Proxy {
    pub address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    /// Connections of an earlier generation are dead.
    generation: AtomicU64,
    /// While it is set, nothing more is read on the way to the target.
    clogged: AtomicBool,
    /// Limits each direction to about a megabyte a second.
    throttled: AtomicBool,
    ended: AtomicBool,
    /// Keeps dead connections open, so that their ends see neither a FIN nor a reset.
    sockets: Mutex<Vec<Arc<TcpStream>>>,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Proxy {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy {
            address: listener.local_addr().unwrap(),
            shared: Arc::default(),
        };
        let shared = Arc::clone(&proxy.shared);
        thread::spawn(move || {
            for near in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.ended.load(SeqCst))
            {
                let Ok(far) = TcpStream::connect(target) else {
                    continue;
                };
                let (near, far) = (Arc::new(near), Arc::new(far));
                shared.sockets.lock().extend([near.clone(), far.clone()]);
                let generation = shared.generation.load(SeqCst);
                for (from, to, may_clog) in [(near.clone(), far.clone(), true), (far, near, false)]
                {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.relay(&from, &to, generation, may_clog));
                }
            }
        });
        proxy
    }

    /// Present connections carry nothing from now on. New ones work.
    pub fn kill_silently(&self) {
        self.shared.generation.fetch_add(1, SeqCst);
    }

    pub fn throttle(&self) {
        self.shared.throttled.store(true, SeqCst);
    }

    pub fn set_clogged(&self, clogged: bool) {
        self.shared.clogged.store(clogged, SeqCst);
    }
}

impl Shared {
    fn relay(&self, mut from: &TcpStream, mut to: &TcpStream, generation: u64, may_clog: bool) {
        let mut buffer = vec![0; 1 << 16];
        let _ = to.set_nodelay(true);
        loop {
            let len = from.read(&mut buffer).unwrap_or(0);
            if self.throttled.load(SeqCst) {
                thread::sleep(Duration::from_micros(len as u64));
            }
            while may_clog && self.clogged.load(SeqCst) {
                thread::sleep(Duration::from_millis(2));
            }
            if self.generation.load(SeqCst) != generation {
                return;
            }
            if len == 0 || to.write_all(&buffer[..len]).is_err() {
                let _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set_clogged(false);
        self.shared.ended.store(true, SeqCst);
        self.shared
            .sockets
            .lock()
            .iter()
            .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        // Ends the wait in `accept`.
        let _ = TcpStream::connect(self.address);
    }
}
