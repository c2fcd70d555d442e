use super::*;

fn append(writer: &mut Writer, log: &Log, id: u32, bytes: &[u8]) -> u64 {
    writer.append(log, &[Entry { id, generation: 0, length: bytes.len() as u32 }], bytes)
}

#[test]
fn appends_of_any_size_are_read_whole_while_their_segments_are_reused() {
    let (log, mut start, mut reader) = Log::new();
    let mut writers = [log.writer(), log.writer()];
    let mut random = fastrand::Rng::with_seed(1);
    let mut unread = Vec::new();
    for id in 1..3000 {
        let most = if random.u8(..50) == 0 { 2 * LARGE_BYTES } else { 1 << random.u8(1..16) };
        let bytes = vec![id as u8; random.usize(1..most)];
        let end = append(&mut writers[random.usize(..2)], &log, id, &bytes);
        assert_eq!(end, log.head());
        unread.extend(bytes);
        if random.u8(..4) == 0 {
            while let Some(span) = reader.read(u64::MAX).unwrap() {
                let length: usize = span.entries.iter().map(|entry| entry.length as usize).sum();
                assert!(span.bytes == unread.drain(..length).as_slice());
            }
            assert!(unread.is_empty() && reader.is_at_end());
            start.trim(&log, reader.offset());
        }
    }
    assert!((1..SPARE_BYTES + 3 * LARGE_BYTES).contains(&log.free_spares()));
}

#[test]
fn a_reader_that_is_trimmed_past_is_cut_off_and_keeps_only_its_own_segment() {
    let (log, mut start, mut slow) = Log::new();
    let mut idle_writer = log.writer();
    let mut writer = log.writer();
    append(&mut writer, &log, 1, b"first");
    let excerpt = slow.read(u64::MAX).unwrap().unwrap().share(0..5);
    for _ in 0..1000 {
        let end = append(&mut writer, &log, 1, &[7; 10_000]);
        start.trim(&log, end);
    }
    assert!(log.free_spares() < 8 * USUAL_BYTES);
    assert!(slow.read(u64::MAX).is_err());
    assert_eq!(excerpt.as_ref(), b"first");
    assert_eq!(append(&mut idle_writer, &log, 1, b"x"), 10_000_006);
}

#[test]
fn a_long_chain_is_dropped_without_recursion() {
    let (log, start, reader) = Log::new();
    let mut writer = log.writer();
    for _ in 0..20_000 {
        writer.roll(&log, Extent::default());
    }
    assert!(start.is_behind());
    drop(start);
    drop(reader);
}
