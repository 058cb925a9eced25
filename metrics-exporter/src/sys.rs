//! The exporter's unsafe calls.
#![allow(unsafe_code)]

/// Makes all threads allocate from one heap. glibc would give each its own, and each would keep
/// the memory of the largest scrape that it ever served.
pub(crate) fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a number in the allocator, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Hands freed pages back to the kernel; by itself glibc returns only those at the heap's end.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes the allocator's lock, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}
