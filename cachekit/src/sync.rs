//! Locks that ignore poisoning: a panic in a user's `Clone` or `Drop` must not disable the cache.
//!
//! Unit tests get shuttle's primitives instead, so that it can explore their interleavings.

#[cfg(test)]
use shuttle::sync as imp;
#[cfg(not(test))]
use std::sync as imp;
use std::sync::PoisonError;

#[cfg(test)]
pub(crate) use shuttle::thread_local;
#[cfg(not(test))]
pub(crate) use std::thread_local;

pub(crate) use imp::atomic::AtomicU64;
pub(crate) use imp::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(imp::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(imp::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct RwLock<T>(imp::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(imp::RwLock::new(value))
    }

    #[inline]
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Locks a process-wide registry, which no model test explores.
pub(crate) fn lock_registry<T>(registry: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    registry.lock().unwrap_or_else(PoisonError::into_inner)
}
