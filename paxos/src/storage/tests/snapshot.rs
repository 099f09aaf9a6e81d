use super::*;

#[test]
fn snapshots_of_every_length_are_read_and_transferred_as_written() {
    let snapshots = open(&FaultyDisk::new(0)).0.snapshots();
    for len in 0..200 {
        let bytes = &payload(3)[..len];
        let mut writer = snapshots.create(Slot(3), "meta");
        writer.write_all(bytes).unwrap();
        let info = writer.finish().unwrap();
        assert_eq!(info.meta, "meta");
        assert_eq!(read_snapshot(&snapshots, 3).unwrap(), bytes);

        let peer = Snapshots::in_memory();
        assert_eq!(transfer(&snapshots, &info, &peer).unwrap(), info);
        assert_eq!(read_snapshot(&peer, 3).unwrap(), bytes);
    }
}

#[test]
fn a_transfer_that_is_changed_cut_or_mislabelled_is_refused() {
    let source = Snapshots::in_memory();
    let info = write_snapshot(&source, 5).unwrap();
    let stream = source.read_chunk(Slot(5), 0, usize::MAX).unwrap().to_vec();
    let disk = FaultyDisk::new(0);
    let snapshots = open(&disk).0.snapshots();
    let files = disk.files();
    let assert_refused = |slot, len_bytes, bytes: &[u8]| {
        let mut incoming = snapshots.receive(Slot(slot), len_bytes);
        let result = incoming.write_chunk(bytes).and_then(|()| incoming.finish());
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert_eq!(disk.files(), files);
    };
    assert_refused(6, info.len_bytes, &stream);
    assert_refused(5, 10, &stream);
    assert_refused(5, 4, &[0; 4]);
    for index in 0..stream.len() {
        let mut flipped = stream.clone();
        flipped[index] ^= 0x10;
        assert_refused(5, info.len_bytes, &flipped);
        assert_refused(5, info.len_bytes, &stream[..index]);
    }
}

#[test]
fn a_snapshot_damaged_while_running_yields_no_wrong_byte() {
    let disk = FaultyDisk::new(0);
    let snapshots = open(&disk).0.snapshots();
    let info = write_snapshot(&snapshots, 7).unwrap();
    let name = "snapshot-000000000007.htr";
    let sound = disk.files()[name].clone();
    for index in 0..sound.len() {
        let mut flipped = sound.clone();
        flipped[index] ^= 0x80;
        for bytes in [flipped, sound[..index].to_vec()] {
            disk.overwrite(name, Some(bytes));
            let mut read = Vec::new();
            let reader = snapshots.open(Slot(7));
            let error = reader.and_then(|mut r| r.read_to_end(&mut read));
            assert_eq!(error.unwrap_err().kind(), io::ErrorKind::InvalidData);
            assert!(payload(7).starts_with(&read));
            let sent = transfer(&snapshots, &info, &Snapshots::in_memory());
            assert_eq!(sent.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }
}

#[test]
fn a_writer_touches_nothing_until_it_writes_and_cleans_up_when_dropped() {
    let disk = FaultyDisk::new(0);
    let snapshots = open(&disk).0.snapshots();
    let (files, steps) = (disk.files(), disk.steps());
    let mut writer = snapshots.create(Slot(1), "");
    assert_eq!(disk.steps(), steps);
    writer.write_all(&payload(1)).unwrap();
    assert_ne!(disk.files(), files);
    drop(writer);
    assert_eq!(disk.files(), files);
}
