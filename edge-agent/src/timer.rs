//! Wakes a scan at its slot.

use std::io;
use std::os::fd::OwnedFd;

use gapless_proto::time::{MILLISECOND, SECOND, duration};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::clock::uptime;

/// tokio's timer is cheaper, but up to 2 ms late. Short periods get a timer of the kernel's.
pub struct Timer(Option<AsyncFd<OwnedFd>>);

impl Timer {
    pub fn for_period(period: i64) -> Self {
        let precise = || {
            let timer =
                timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)
                    .ok()?;
            // Deprecated because a bare descriptor could be closed under it. This one is owned.
            #[allow(deprecated)]
            AsyncFd::with_interest(timer, Interest::READABLE).ok()
        };
        Self((period < 20 * MILLISECOND).then(precise).flatten())
    }

    /// It may return early; look at the clock afterwards.
    pub async fn sleep_until(&self, time: i64) {
        let slept = match &self.0 {
            Some(timer) => precisely(timer, time).await.is_ok(),
            None => false,
        };
        if !slept {
            tokio::time::sleep(duration(time - uptime())).await;
        }
    }
}

async fn precisely(timer: &AsyncFd<OwnedFd>, time: i64) -> io::Result<()> {
    let it_value = Timespec { tv_sec: time / SECOND, tv_nsec: time % SECOND * 1000 };
    // Setting it also clears its last expiry, which spares a read.
    timerfd_settime(
        timer.get_ref(),
        TimerfdTimerFlags::ABSTIME,
        &Itimerspec { it_interval: Timespec::default(), it_value },
    )?;
    timer.readable().await?.clear_ready();
    Ok(())
}
