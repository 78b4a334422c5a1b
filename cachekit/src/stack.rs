//! Measuring how much of the stack a recursion has used.

#[derive(Clone, Copy)]
pub(crate) struct StackMark(usize);

impl StackMark {
    #[inline]
    pub(crate) fn here() -> Self {
        let local = 0_u8;
        Self(std::ptr::from_ref(std::hint::black_box(&local)).addr())
    }

    /// Between the mark and the caller.
    #[inline]
    pub(crate) fn bytes_used(self) -> usize {
        Self::here().0.abs_diff(self.0)
    }
}
