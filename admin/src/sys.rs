//! The admin server's unsafe calls.
#![allow(unsafe_code)]

/// Left alone, glibc keeps a heap for each thread, and the megabytes of each password check.
pub(crate) fn keep_heap_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set numbers in the allocator, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}
