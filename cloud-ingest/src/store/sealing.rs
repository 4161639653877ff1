//! Seals the gaps that have ended, and closes the lanes that are over. See `views/sealing.sql`.

use super::{Result, Store};

/// The most lanes in one transaction, since their gateways' new readings wait for it.
const LANES_AT_ONCE: i32 = 50;

pub(crate) async fn seal(store: &Store) -> Result<()> {
    let due = store.column::<i32>("select distinct card_id from gapless_store.due_lane", &[]).await?;
    // Planning a call takes longer than sealing a lane, so each has many identities.
    for identities in due.chunks(LANES_AT_ONCE as usize) {
        let sql = "select gapless_store.seal($1, $2)";
        while store.value::<i32>(sql, &[&identities, &LANES_AT_ONCE]).await? == LANES_AT_ONCE {}
    }
    Ok(())
}
