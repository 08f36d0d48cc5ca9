use std::sync::Arc;

use crate::io::{Abilities, Area, Backend, Dir, Executor, Memory, Persistence, PinnedArea, Writer};

/// A thread takes over a write that the ring refuses, so only the cost would show that.
#[test]
fn the_ring_takes_a_direct_write_from_a_buffer_that_is_not_registered() {
    if Executor::probe_uring().is_err() {
        return forebay_tests::skip("io_uring is refused here");
    }
    let (folder, data) = (forebay_tests::scratch(), forebay_tests::noise(1, 256 << 10));
    let root = Arc::new(Dir::open(folder.path(), Default::default()).unwrap());
    let area = PinnedArea::new(&Area::new(&root, "staging"));
    let abilities = Abilities {
        alignment: Some(4096),
        ..Abilities::default()
    };
    let memory = Arc::new(Memory::new(0, 1, 0));
    let executor = Executor::new(Backend::Uring, &[], memory, Arc::default(), abilities);
    executor.unwrap().run(async |io| {
        let mut block = io.empty_block(0, data.len()).await;
        block.append(&data);
        let mut writer = Writer::create(&io, &area, "a".into());
        writer.push(block.bytes(), &block).await.unwrap();
        writer.submit(&mut block);
        let mut block = io.empty_block(0, data.len()).await;
        block.append(&data);
        writer.push(block.bytes(), &block).await.unwrap();
        let closing = writer.close(&mut block, Persistence::Synced);
        closing.finish().await.unwrap();
        assert_eq!(io.counters.linked_syncs.get(), 1);
    });
}
