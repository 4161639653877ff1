//! Waiting for a condition instead of for a time.

use std::fmt::Debug;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

/// Only a failing test waits this long, so it is generous enough for a machine under heavy load.
pub(crate) const PATIENCE: Duration = Duration::from_secs(240);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    eventually_some(what, || holds().then_some(()));
}

#[track_caller]
pub fn eventually_some<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(look) else { panic!("waited {PATIENCE:?} in vain until {what}") };
    found
}

/// Like [`eventually`], but a failure shows the last value.
#[track_caller]
pub fn eventually_eq<T: PartialEq<U> + Debug, U: Debug>(
    what: &str,
    mut look: impl FnMut() -> T,
    expected: U,
) {
    if poll(|| (look() == expected).then_some(())).is_none() {
        assert_eq!(look(), expected, "waited {PATIENCE:?} in vain for {what}");
    }
}

pub(crate) fn poll<T>(mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        let found = look();
        if found.is_some() || began.elapsed() > PATIENCE {
            return found;
        }
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(150));
    }
}

/// Waits for a future. The tasks that it spawns go on running afterwards.
#[track_caller]
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("waited in vain")
}

/// Lets a scan be missed. A restart may be quicker than a period, and would then leave no gap.
pub fn miss_a_scan(period: Duration) {
    let stopped = Instant::now();
    eventually("a scan is missed", || stopped.elapsed() > 2 * period);
}
