//! Keeps the agent's memory small while it spools.

/// glibc raises this threshold by itself, and then keeps the large buffers of each closed sled database:
/// 8 MB more after a few segments. With a fixed one they go back to the system.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
pub fn return_large_blocks() {
    // SAFETY: no crate wraps `mallopt`. It takes two integers, and no other thread has started yet.
    unsafe { libc::mallopt(libc::M_MMAP_THRESHOLD, 32 * 1024) };
}

#[cfg(not(target_env = "gnu"))]
pub fn return_large_blocks() {}
