//! The Prometheus endpoint.
//!
//! The exporter's own listener takes any number of connections for any time, which could use up
//! the replica's files. This one is bounded.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::listener::Listener;

const SCRAPES_MAX: usize = 16;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(5);
const HEAD_BYTES_MAX: usize = 8 << 10;
const HEADERS_MAX: usize = 64;
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n";

/// In seconds, from a sync on a fast disk to the timeout of a request.
const BUCKETS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0,
];

/// Histograms keep their samples until this is done.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Installs the recorder to which the replica publishes, and serves it in the background.
pub fn start(address: SocketAddr) -> io::Result<()> {
    let mut listener = Listener::bind(address, SCRAPES_MAX, BUSY)?;
    let builder = PrometheusBuilder::new().set_buckets(&BUCKETS);
    let recorder = (builder.and_then(|it| it.install_recorder())).map_err(io::Error::other)?;
    tracing::info!(address = %listener.address, "serving metrics");
    tokio::spawn(keep_up(recorder.clone()));
    tokio::spawn(async move {
        let serve = |stream| {
            let scrape = tokio::time::timeout(SCRAPE_TIMEOUT, scrape(stream, recorder.clone()));
            async { drop(scrape.await) }
        };
        listener.serve(serve).await
    });
    Ok(())
}

async fn keep_up(recorder: PrometheusHandle) {
    loop {
        tokio::time::sleep(UPKEEP_INTERVAL).await;
        recorder.run_upkeep();
    }
}

async fn scrape(mut stream: TcpStream, recorder: PrometheusHandle) -> io::Result<()> {
    let mut head = Vec::with_capacity(HEAD_BYTES_MAX);
    let (status, body) = loop {
        if head.len() >= HEAD_BYTES_MAX || stream.read_buf(&mut head).await? == 0 {
            return Ok(());
        }
        if let Some(response) = respond(&head, &recorder) {
            break response;
        }
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await
}

/// The status and the body, once `head` is complete.
fn respond(head: &[u8], recorder: &PrometheusHandle) -> Option<(&'static str, String)> {
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(head) {
        Ok(httparse::Status::Partial) => return None,
        Ok(httparse::Status::Complete(_)) => {}
        Err(error) => return Some(("400 Bad Request", format!("{error}\n"))),
    }
    let path = request.path.and_then(|it| it.split('?').next());
    Some(match (request.method, path) {
        (Some("GET"), Some("/" | "/metrics")) => ("200 OK", recorder.render()),
        _ => ("404 Not Found", "try GET /metrics\n".to_owned()),
    })
}
