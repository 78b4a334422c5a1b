use std::cell::RefCell;
use std::io;
use std::sync::Once;

use tracing_subscriber::fmt::format::FmtSpan;

thread_local!(static CAPTURED: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) });

/// What this thread logs. The subscriber is global, because tracing caches for each call site
/// whether anyone listens, and other tests' threads would answer no.
pub(crate) struct Logs(());

struct ThisThread;

impl io::Write for ThisThread {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        CAPTURED.with_borrow_mut(|captured| {
            captured.iter_mut().for_each(|captured| captured.extend(bytes))
        });
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Logs {
    pub(crate) fn capture() -> Self {
        use tracing_subscriber::prelude::*;

        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let is_capturing = tracing_subscriber::filter::dynamic_filter_fn(|_, _| {
                CAPTURED.try_with(|captured| captured.borrow().is_some()) == Ok(true)
            });
            let printer = tracing_subscriber::fmt()
                .with_max_level(tracing::Level::TRACE)
                .with_span_events(FmtSpan::NEW)
                .with_writer(|| ThisThread);
            printer.finish().with(is_capturing).init();
        });
        CAPTURED.set(Some(Vec::new()));
        Self(())
    }

    /// How many lines hold all of `parts`.
    pub(crate) fn count(&self, parts: &[&str]) -> usize {
        let text =
            CAPTURED.with_borrow(|captured| String::from_utf8(captured.clone().unwrap()).unwrap());
        text.lines().filter(|line| parts.iter().all(|part| line.contains(part))).count()
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        CAPTURED.set(None);
    }
}
