//! The system allocator, asking for huge pages behind large buffers.
//!
//! A fit touches most of its buffers only a few times, so with 4 kB pages the first touch costs
//! as much as the work, and every gather misses the TLB.

use std::alloc::{GlobalAlloc, Layout, System};

const HUGE_PAGE: usize = 2 << 20;

struct HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

fn advise(pointer: *mut u8, size: usize) -> *mut u8 {
    let start = (pointer as usize).next_multiple_of(HUGE_PAGE);
    let end = (pointer as usize + size) / HUGE_PAGE * HUGE_PAGE;
    if !pointer.is_null() && start < end {
        // SAFETY: the range lies inside the allocation, and this advice leaves its contents alone.
        unsafe { libc::madvise(start as *mut libc::c_void, end - start, libc::MADV_HUGEPAGE) };
    }
    pointer
}

// SAFETY: every call goes to the system allocator with its arguments unchanged.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advise(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advise(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}
