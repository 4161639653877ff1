//! Takes a file apart on a thread of its own, while the caller works on the rows before.

use std::sync::mpsc::sync_channel;
use std::thread;

use anyhow::Result;

use super::row::Take;

/// The bytes of rows that are handed over together.
const LOT: usize = 16 * 1024;

/// Has the effect of `read(take)`. An error of `read` comes after all its rows have been taken.
pub(super) fn read_ahead(
    read: impl FnOnce(&mut Take<'_>) -> Result<()> + Send,
    take: &mut Take<'_>,
) -> Result<()> {
    let (sender, lots) = sync_channel(2);
    let read_all = move || {
        let (mut lot, mut bytes) = (Vec::new(), 0);
        let outcome = read(&mut |row, done| {
            bytes += row.text.len() + 1;
            lot.push((row, done));
            if bytes >= LOT {
                bytes = 0;
                // This fails only if `take` has, whose error is the one that is returned.
                sender.send(std::mem::take(&mut lot))?;
            }
            Ok(())
        });
        sender.send(lot)?;
        outcome
    };
    thread::scope(|threads| {
        let reader = thread::Builder::new().name("reader".into()).spawn_scoped(threads, read_all)?;
        lots.into_iter().flatten().try_for_each(|(row, done)| take(row, done))?;
        reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
