//! Both sides of a fetch.

use std::io;

use super::snapshots::{keeper, request};
use super::*;
use crate::disk::ChunkRead;
use crate::protocol::catch_up::{FetchServer, Fetcher, Retention, SnapshotKeeper};
use crate::protocol::message::{Chunk, Fetch, Resume};

#[test]
fn a_fetcher_keeps_its_source_and_else_prefers_a_follower() {
    let mut cx = plain();
    let (mut peers, mut fetcher) = (alive(&cx, &[1, 2, 3]), Fetcher::default());
    (1..3).for_each(|id| peers.on_gossip(ReplicaId(id), gossip(5, None)));
    let route = Some(peers.direct_route(ballot(1, 3)));
    assert_eq!(
        fetcher.choose_source(&cx, &peers, None, Slot(0)),
        Some(ReplicaId(1))
    );
    assert_eq!(
        [0, 5].map(|decided| fetcher.choose_source(&cx, &peers, route, Slot(decided))),
        [Some(ReplicaId(1)), Some(ReplicaId(3))]
    );
    fetcher.flush(&mut cx, &log(0, 0), Some(ReplicaId(2)), false);
    assert_eq!(
        fetcher.choose_source(&cx, &peers, route, Slot(0)),
        Some(ReplicaId(2))
    );
}

#[test]
fn a_fetcher_asks_a_relay_only_while_no_peer_is_ahead() {
    let cx = plain();
    let mut peers = alive(&cx, &[1, 2]);
    peers.on_gossip(ReplicaId(1), gossip(3, Some(ballot(1, 2))));
    peers.on_gossip(ReplicaId(2), gossip(5, None));
    let route = peers.relayed_route(&cx);
    let source = |decided| Fetcher::default().choose_source(&cx, &peers, route, Slot(decided));
    assert_eq!([2, 3, 5].map(source), [1, 2, 1].map(ReplicaId).map(Some));
}

#[test]
fn a_fetcher_avoids_a_slow_peer_but_leaves_only_one_source_for_that() {
    let (mut cx, mut fetcher) = (plain(), Fetcher::default());
    let source_when_slow = |slow| {
        let mut peers = alive(&cx, &[1, 2]);
        for id in [1, 2] {
            let millis = if id == slow { 200 } else { 1 };
            peers.on_gossip(ReplicaId(id), gossip(5, None));
            peers.on_echo(&cx, ReplicaId(id), std::time::Duration::from_millis(millis));
        }
        let source = fetcher.choose_source(&cx, &peers, None, Slot(0));
        fetcher.flush(&mut cx, &log(0, 0), source, false);
        source.unwrap().0
    };
    assert_eq!([1, 2, 1].map(source_when_slow), [2, 1, 1]);
}

#[test]
fn a_fetcher_has_one_request_out_and_releases_a_former_source() {
    let (mut cx, mut fetcher) = (plain(), Fetcher::default());
    let mut flush = |source: Option<u64>, is_full| {
        fetcher.flush(&mut cx, &log(0, 0), source.map(ReplicaId), is_full);
        names(sent(&mut cx))
    };
    assert_eq!(flush(Some(1), true), "");
    assert_eq!(
        [flush(Some(1), false), flush(Some(1), false)],
        ["Fetch>1", ""]
    );
    assert_eq!(flush(Some(2), false), "Release>1 Fetch>2");
    assert_eq!([flush(None, false), flush(None, false)], ["Release>2", ""]);
}

/// Flushes, and answers the request that this sends with `len` bytes of a snapshot of slot 5.
fn download(
    fetcher: &mut Fetcher,
    cx: &mut Context,
    decided: u64,
    offset: u64,
    len: u64,
) -> Option<Vec<String>> {
    fetcher.flush(cx, &log(decided, 0), Some(ReplicaId(1)), false);
    let (_, Message::Fetch(Fetch { request, .. })) = sent(cx).pop()? else {
        panic!()
    };
    assert_eq!(
        [!request, request, request].map(|it| fetcher.close_request(it)),
        [false, true, false]
    );
    let head = Chunk {
        request,
        slot: Slot(5),
        len_bytes: 30,
        at: Resume { edition: 1, offset },
    };
    fetcher.on_chunk(cx, head, vec![0; len as usize].into(), offset + len);
    Some(job_names(cx))
}

#[test]
fn a_download_takes_chunks_in_order_and_waits_for_its_disk() {
    let (mut cx, mut it) = (
        context(Durability::Disk, |it| it.pipeline_bytes_max = 10),
        Fetcher::default(),
    );
    assert_eq!(
        download(&mut it, &mut cx, 0, 0, 10).unwrap(),
        ["WriteChunk"]
    );
    assert!(download(&mut it, &mut cx, 0, 11, 1).unwrap().is_empty());
    assert_eq!(
        download(&mut it, &mut cx, 0, 10, 1).unwrap(),
        ["WriteChunk"]
    );
    assert_eq!(download(&mut it, &mut cx, 0, 11, 1), None);
    it.on_chunk_written(11);
    assert_eq!(
        download(&mut it, &mut cx, 0, 0, 5).unwrap(),
        ["DiscardChunks", "WriteChunk"]
    );
    assert_eq!(
        download(&mut it, &mut cx, 5, 5, 5).unwrap(),
        ["DiscardChunks"],
        "the log has overtaken it"
    );

    assert_eq!(
        download(&mut it, &mut cx, 0, 0, 30).unwrap(),
        ["WriteChunk"]
    );
    it.on_chunk_written(35);
    assert_eq!(
        download(&mut it, &mut cx, 5, 0, 1),
        None,
        "it is being verified"
    );
    assert!(jobs(&mut cx).is_empty());
    it.on_download_ended();
    assert!(download(&mut it, &mut cx, 0, 0, 1).is_some());
}

/// It has slots 3 to 9 in its log, and serves replica 1.
struct Serving {
    cx: Context,
    log: Log,
    keeper: SnapshotKeeper,
    retention: Retention,
    server: FetchServer,
}

impl Serving {
    fn new(snapshot: u64) -> Serving {
        let (mut cx, mut log) = (
            context(Durability::Memory, |it| it.retained_bytes_max = 0),
            log(9, 8),
        );
        (0..2).for_each(|_| log.trim_one());
        let keeper = keeper(&mut cx, snapshot, 30);
        Serving {
            cx,
            log,
            keeper,
            retention: Retention::default(),
            server: FetchServer::default(),
        }
    }

    fn ask(&mut self, fetch: Fetch) -> String {
        let Serving {
            cx,
            log,
            keeper,
            retention,
            server,
        } = self;
        server.on_fetch(cx, log, keeper, retention, ReplicaId(1), fetch);
        server.flush(cx, log, keeper, retention);
        names(sent(cx))
    }

    fn disk_read(&mut self) -> Option<ChunkRead> {
        match jobs(&mut self.cx)[..] {
            [Job::ReadChunk(read)] => Some(read),
            _ => None,
        }
    }

    fn finish(&mut self, read: ChunkRead, chunk: io::Result<Bytes>) -> String {
        self.server
            .on_chunk_read(&mut self.cx, &mut self.keeper, read, chunk);
        names(sent(&mut self.cx))
    }

    fn pinned(&mut self) -> u64 {
        self.retention.trim(&mut self.cx, &mut self.log, Slot(0), 0);
        self.log.trimmed().0
    }
}

fn fetch(request: u64, decided: u64) -> Fetch {
    Fetch {
        request,
        decided: Slot(decided),
        delivered: Slot(0),
        resume: None,
        wanted: true,
    }
}

#[test]
fn a_fetch_is_answered_once_when_it_is_wanted_and_there_is_more() {
    let mut it = Serving::new(5);
    let unwanted = Fetch {
        wanted: false,
        ..fetch(1, 2)
    };
    let answers =
        [unwanted, fetch(1, 2), unwanted, fetch(1, 2), fetch(2, 9)].map(|fetch| it.ask(fetch));
    assert_eq!(answers, ["", "Learn>1", "", "Answered>1", ""]);
    assert!(!it.server.uses_snapshot());
    assert_eq!(
        [1, 2, 2].map(|request| it.server.on_release(ReplicaId(1), request)),
        [false, true, false]
    );

    it.ask(fetch(3, 4));
    assert_eq!(it.pinned(), 4);
    let has_expired = |cx: &mut Context| {
        it.server.tick(cx);
        !it.server.has_request(ReplicaId(1))
    };
    assert_eq!(ticks_until(&mut it.cx, has_expired), ELECTION_TICKS);
    it.ask(fetch(4, 4));
    it.server.retain_peers(&Peers::new());
    assert!(!it.server.has_request(ReplicaId(1)));
}

#[test]
fn a_snapshot_is_read_one_chunk_at_a_time_from_where_the_peer_stands() {
    let mut it = Serving::new(5);
    it.ask(fetch(1, 1));
    let first = it.disk_read().unwrap();
    it.ask(fetch(1, 1));
    assert!(it.server.uses_snapshot() && it.disk_read().is_none());
    assert_eq!(it.pinned(), 5);
    it.ask(fetch(2, 1));
    assert_eq!(it.finish(first, Ok("old".into())), "");

    let edition = first.edition;
    for (request, edition, offset, expected) in [
        (3, edition, 29, 29),
        (4, !edition, 9, 0),
        (5, edition, 30, 0),
        (6, edition, 31, 0),
    ] {
        it.ask(Fetch {
            resume: Some(Resume { edition, offset }),
            ..fetch(request, 1)
        });
        let read = it.disk_read().unwrap();
        assert_eq!(
            (read.offset, it.finish(read, Ok("a".into())).as_str()),
            (expected, "Chunk>1")
        );
    }
}

#[test]
fn a_snapshot_that_is_missing_too_old_or_damaged_is_taken_anew() {
    for snapshot in [0, 1, 2] {
        let mut it = Serving::new(snapshot);
        it.ask(fetch(1, 0));
        let read = it.disk_read();
        assert_eq!(read.is_some(), snapshot == 2);
        read.map(|read| it.finish(read, Err(io::ErrorKind::InvalidData.into())));
        it.ask(fetch(1, 0));
        assert_eq!(request(&mut it.keeper, &mut it.cx, &it.log), Some(8));
        it.log.deliver_next();
        it.ask(fetch(1, 0));
        assert_eq!((it.disk_read().is_none(), it.pinned()), (true, 8));
        it.keeper
            .on_written(&mut it.cx, Ok(super::snapshots::info(8, 30)))
            .unwrap();
        assert_eq!(
            request(&mut it.keeper, &mut it.cx, &it.log),
            None,
            "one is enough"
        );
    }
}
