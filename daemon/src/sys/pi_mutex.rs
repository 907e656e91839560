//! A mutex with priority inheritance, which the standard one lacks.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;

use libc::pthread_mutex_t;

/// Whoever holds it runs at the priority of the highest thread that waits for it.
pub struct PiMutex<T> {
    /// Boxed, because a pthread mutex must not move.
    mutex: Box<UnsafeCell<pthread_mutex_t>>,
    value: UnsafeCell<T>,
}

// SAFETY: `value` is only reached through `with`, by the one thread that holds the mutex.
unsafe impl<T: Send> Sync for PiMutex<T> {}

impl<T> PiMutex<T> {
    pub fn new(value: T) -> nix::Result<Self> {
        let mutex = Box::new(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
        let mut attributes = MaybeUninit::uninit();
        let attributes = attributes.as_mut_ptr();
        // SAFETY: the attributes are initialised before they are used, and nobody has the mutex yet.
        let error = unsafe {
            libc::pthread_mutexattr_init(attributes);
            libc::pthread_mutexattr_setprotocol(attributes, libc::PTHREAD_PRIO_INHERIT);
            let error = libc::pthread_mutex_init(mutex.get(), attributes);
            libc::pthread_mutexattr_destroy(attributes);
            error
        };
        match error {
            0 => Ok(Self { mutex, value: UnsafeCell::new(value) }),
            _ => Err(nix::Error::from_raw(error)),
        }
    }

    /// Runs `action` with the lock held. A nested call, or a call after `action` has panicked,
    /// never returns.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the mutex was initialised in `new`, and has not moved.
        let error = unsafe { libc::pthread_mutex_lock(self.mutex.get()) };
        assert_eq!(error, 0, "cannot take the executive's lock");
        // SAFETY: this thread holds the mutex, which is not recursive.
        let result = action(unsafe { &mut *self.value.get() });
        // SAFETY: this thread holds the mutex.
        unsafe { libc::pthread_mutex_unlock(self.mutex.get()) };
        result
    }
}
