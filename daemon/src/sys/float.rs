//! A thread's floating-point state: its rounding, flushing to zero, traps and flags.

#[link(name = "m")]
unsafe extern "C" {
    fn fegetenv(into: *mut Environment) -> libc::c_int;
    fn fesetenv(from: *const Environment) -> libc::c_int;
}

/// Room for the C library's `fenv_t`, which has 32 bytes at most.
type Environment = [u64; 4];

#[derive(Clone, Copy)]
pub struct FloatModes {
    controls: u64,
    environment: Environment,
}

impl FloatModes {
    /// The calling thread's.
    pub fn get() -> Self {
        let mut environment = [0; 4];
        // SAFETY: there is room for the result.
        unsafe { fegetenv(&raw mut environment) };
        Self { controls: controls().unwrap_or(0), environment }
    }

    /// Runs `foreign` code in its `own` modes, keeps what it makes of them, and comes back to these.
    /// It has none until it changes one, and that saves the C library's slow calls.
    #[inline]
    pub fn lend<T>(&self, own: &mut Option<Self>, foreign: impl FnOnce() -> T) -> T {
        if let Some(own) = own {
            own.set();
        }
        let result = foreign();
        if own.is_some() || controls().is_none_or(|controls| controls != self.controls) {
            self.take_back(own);
        }
        result
    }

    #[cold]
    fn take_back(&self, own: &mut Option<Self>) {
        *own = Some(Self::get());
        self.set();
    }

    fn set(&self) {
        // SAFETY: it was filled by `fegetenv`.
        unsafe { fesetenv(&raw const self.environment) };
    }
}

/// The modes without the flags, where they are quick to read.
#[inline]
fn controls() -> Option<u64> {
    #[cfg(target_arch = "x86_64")]
    {
        const FLAGS: u64 = 0x3f;
        let mut both = 0_u64;
        // SAFETY: they store six bytes there, and change nothing.
        unsafe {
            std::arch::asm!("stmxcsr [{0}]", "fnstcw [{0} + 4]", in(reg) &raw mut both, options(nostack, preserves_flags));
        }
        Some(both & !FLAGS)
    }
    #[cfg(target_arch = "aarch64")]
    {
        let register;
        // SAFETY: it only reads a register.
        unsafe {
            std::arch::asm!("mrs {}, fpcr", out(reg) register, options(nostack, preserves_flags))
        };
        Some(register)
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    None
}
