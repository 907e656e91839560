//! A thread's floating-point state: its rounding, flushing to zero, traps and flags.

use std::sync::LazyLock;

use libc::{RTLD_GLOBAL, RTLD_NOW, c_int};
use libloading::os::unix::{Library, Symbol};

/// The C maths library takes almost 1 MiB of locked memory, so only a daemon with a library loads it.
/// It is global, for the libraries that were linked without `-lm`.
static MATHS: LazyLock<Maths> =
    LazyLock::new(|| Maths::load().expect("the C library comes with its maths library"));

struct Maths {
    fegetenv: Symbol<unsafe extern "C" fn(*mut Environment) -> c_int>,
    fesetenv: Symbol<unsafe extern "C" fn(*const Environment) -> c_int>,
    _library: Library,
}

impl Maths {
    fn load() -> Result<Self, libloading::Error> {
        // SAFETY: it is the C library's own, and these are the functions' types.
        unsafe {
            let library = Library::open(Some("libm.so.6"), RTLD_NOW | RTLD_GLOBAL)?;
            let (fegetenv, fesetenv) = (library.get(c"fegetenv")?, library.get(c"fesetenv")?);
            Ok(Self { fegetenv, fesetenv, _library: library })
        }
    }
}

/// Room for the C library's `fenv_t`, which has 32 bytes at most.
type Environment = [u64; 4];

#[derive(Clone, Copy)]
pub struct FloatModes {
    controls: u64,
    environment: Environment,
}

impl FloatModes {
    /// The calling thread's. The first call is for start-up, before any library is loaded.
    pub fn get() -> Self {
        let mut environment = [0; 4];
        // SAFETY: there is room for the result.
        unsafe { (MATHS.fegetenv)(&raw mut environment) };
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

    pub fn set(&self) {
        // SAFETY: it was filled by `fegetenv`.
        unsafe { (MATHS.fesetenv)(&raw const self.environment) };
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
