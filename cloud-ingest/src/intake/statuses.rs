//! Stores the statuses among a worker's frames, in as few transactions as is safe.

use std::collections::HashSet;

use anyhow::Result;
use gapless_proto::wire::{Outcome, Reply, Status};

use super::job::Job;
use crate::metrics::Counts;
use crate::store::errors::is_of_database;
use crate::store::identities::Identity;
use crate::store::status::{Report, report_all};
use crate::store::{Store, explain};

/// The index of its job, its sender, and the status.
pub(super) type Waiting<'a> = (usize, &'a Identity, Status);

pub(super) async fn store_all(
    store: &Store,
    counts: &Counts,
    jobs: &mut [Job],
    mut waiting: Vec<Waiting<'_>>,
) -> Result<()> {
    // These change rows that an upgrade locks in an order of its own, so two in one transaction could deadlock.
    let upgrading = Vec::from_iter(waiting.extract_if(.., |(_, identity, _)| identity.release.is_some()));
    for alone in upgrading.chunks(1) {
        store_group(store, counts, jobs, alone).await?;
    }
    while !waiting.is_empty() {
        let mut seen = HashSet::new();
        let group =
            Vec::from_iter(waiting.extract_if(.., |(_, identity, _)| seen.insert(identity.gateway_id)));
        store_group(store, counts, jobs, &group).await?;
    }
    Ok(())
}

/// `group` has at most one status of each gateway.
async fn store_group(store: &Store, counts: &Counts, jobs: &mut [Job], group: &[Waiting<'_>]) -> Result<()> {
    let mut groups = vec![group];
    while let Some(group) = groups.pop() {
        let reports = Vec::from_iter(group.iter().map(|(index, identity, status)| Report {
            identity,
            request: &jobs[*index].opened.request,
            status,
        }));
        match (store.atomically(report_all(store, &reports)).await, group) {
            (Ok(all), _) => {
                for ((index, identity, _), reported) in group.iter().zip(all) {
                    if reported.clash {
                        counts.clash(&identity.name);
                    }
                    let outcome = if reported.need_runs.is_empty() { Outcome::Done } else { Outcome::Need };
                    jobs[*index].reply(outcome, Reply { need_runs: reported.need_runs, ..Reply::default() });
                }
            }
            // One that the database refuses must not hold up the others.
            (Err(_), [_, _, ..]) => groups.extend(group.chunks(1)),
            (Err(error), [(index, identity, _)]) if !is_of_database(&error) => {
                jobs[*index].defer(counts, identity, &explain(&error));
            }
            (Err(error), _) => return Err(error),
        }
    }
    Ok(())
}
