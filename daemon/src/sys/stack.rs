//! Threads on stacks of our own making. The C library would hand one a cached stack of another size,
//! with a guard of one page that a large frame steps over.

use std::ffi::{CString, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::num::NonZero;
use std::ptr;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, mprotect};
use nix::time::ClockId;
use nix::unistd::{SysconfVar, sysconf};

use super::{last_words, signal};

/// A multiple of every machine's page.
const PAGE: usize = 64 << 10;
/// It takes addresses, and no memory.
const GUARD: usize = if usize::BITS == 64 { 256 << 20 } else { 4 << 20 };
/// Where a handler runs once the stack itself is full.
const FOR_SIGNALS: usize = 32 << 10;
/// Our own frames, and what the C library keeps on a stack.
pub const OWN: usize = 128 << 10;

/// From the bottom up: the guard, the stack, and the one for signals. It is never unmapped, since a
/// thread that a hook started may have been handed a pointer into it.
pub struct Stack {
    bottom: usize,
    /// What a body's frames may take.
    pub room: usize,
}

pub struct Thread {
    pub id: libc::pthread_t,
    stack: Stack,
}

type Work = Box<dyn FnOnce() + Send>;

impl Stack {
    /// With no `room`, it is for our code alone. That probes its frames, so a page is guard enough.
    pub fn new(room: usize) -> io::Result<Self> {
        let page = sysconf(SysconfVar::PAGE_SIZE)?.map_or(PAGE, |size| size as usize);
        let (guard, room) = (if room == 0 { page } else { GUARD }, room.next_multiple_of(PAGE));
        let usable = room + OWN + FOR_SIGNALS;
        let (size, kind) = (
            NonZero::<usize>::MIN.saturating_add(guard + usable - 1),
            MapFlags::MAP_PRIVATE | MapFlags::MAP_STACK,
        );
        // SAFETY: a new mapping touches no memory that is in use, and only a part of it is opened.
        unsafe {
            let bottom = mmap_anonymous(None, size, ProtFlags::PROT_NONE, kind)?.byte_add(guard);
            mprotect(bottom, usable, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE)?;
            Ok(Self { bottom: bottom.as_ptr() as usize, room })
        }
    }

    /// The threads that the new one starts inherit its `name`. If `work` panics, the process aborts.
    pub fn spawn(self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        let (Self { bottom, room }, name) = (self, CString::new(shortened(name))?);
        let for_signals = bottom + room + OWN;
        let work: Work = Box::new(move || {
            let _ = nix::sys::prctl::set_name(&name);
            let stack =
                libc::stack_t { ss_sp: for_signals as _, ss_flags: 0, ss_size: FOR_SIGNALS };
            // SAFETY: that memory is this thread's, and is used for nothing else.
            unsafe { libc::sigaltstack(&raw const stack, ptr::null_mut()) };
            if room > 0 {
                last_words::note_stack(bottom - GUARD..bottom, room);
                signal::stops().thread_unblock().expect("the signals exist");
            }
            work();
        });
        let (mut attributes, mut id) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: no other thread is on the stack, and `begin` gets the box that it expects.
        unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstack(attributes.as_mut_ptr(), bottom as _, room + OWN);
            let work = Box::into_raw(Box::new(work)).cast();
            type Begin = extern "C-unwind" fn(*mut c_void) -> *mut c_void;
            let begin =
                std::mem::transmute::<Begin, extern "C" fn(*mut c_void) -> *mut c_void>(begin);
            match libc::pthread_create(id.as_mut_ptr(), attributes.as_ptr(), begin, work) {
                0 => Ok(Thread { id: id.assume_init(), stack: Self { bottom, room } }),
                error => Err(Errno::from_raw(error).into()),
            }
        }
    }
}

/// It catches nothing. So a panic aborts, and a C++ exception reaches `std::terminate`, which prints it.
extern "C-unwind" fn begin(work: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` gave it up for this thread.
    let work = unsafe { Box::from_raw(work.cast::<Work>()) };
    work();
    ptr::null_mut()
}

/// To the 15 bytes that the kernel keeps.
pub fn shortened(name: &str) -> &str {
    (0..=15).rev().find_map(|end| name.get(..end)).unwrap_or_default()
}

impl Thread {
    /// Waits up to a second for it to end, and returns its stack if it has.
    pub fn join(self) -> Option<Stack> {
        let mut limit = *ClockId::CLOCK_REALTIME.now().ok()?.as_ref();
        limit.tv_sec += 1;
        // SAFETY: the thread is neither detached nor joined, since this consumes it.
        let error =
            unsafe { libc::pthread_timedjoin_np(self.id, ptr::null_mut(), &raw const limit) };
        (error == 0).then_some(self.stack)
    }
}
