//! Bounds the memory that one core's connections hold in large buffers.
//!
//! Small requests never wait for it. Once it is spent, one connection at a time may overdraw it,
//! until that one holds nothing: so memory stays bounded, and those who filled the budget can never
//! all be waiting for more of it.
//!
//! Those who filled it may also have stalled. So there are a few passes besides, for transfers that
//! their sockets can complete at once, and that therefore give their memory straight back.

/// A buffer up to this size is not charged.
pub const LARGE_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub struct Budget {
    limit_bytes: usize,
    held_bytes: usize,
    overdrawn_by: Option<usize>,
    free_passes: usize,
    /// Somebody has been held back by its being spent.
    pressed: bool,
}

/// One connection's part.
#[derive(Debug)]
pub(super) struct Account {
    pub connection: usize,
    buffer_bytes: usize,
    /// For a large reply that is on its way.
    promised_bytes: usize,
    pass: Option<Pass>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pass {
    /// Good until the end of the connection's next turn.
    Valid,
    /// Kept until the connection holds nothing.
    Used,
}

impl Budget {
    pub fn new(limit_bytes: usize, max_item_bytes: usize) -> Self {
        Self {
            limit_bytes,
            held_bytes: 0,
            overdrawn_by: None,
            free_passes: (limit_bytes / 4 / max_item_bytes).max(1),
            pressed: false,
        }
    }

    #[inline]
    pub fn is_spent(&self) -> bool {
        self.held_bytes > self.limit_bytes
    }

    /// Like [`Self::is_spent`], for a caller who will do less if it is.
    #[inline]
    pub fn holds_back(&mut self) -> bool {
        self.pressed |= self.is_spent();
        self.is_spent()
    }

    pub fn is_pressed(&self) -> bool {
        self.pressed
    }

    /// Whether anybody has been held back since the last call.
    pub fn take_pressure(&mut self) -> bool {
        std::mem::take(&mut self.pressed)
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn overdrawn_by(&self) -> Option<usize> {
        self.overdrawn_by
    }

    /// Whether [`Self::grant`] would say yes to anyone.
    #[inline]
    pub fn has_room(&self) -> bool {
        !self.is_spent() || self.overdrawn_by.is_none()
    }

    /// Whether the connection may start a large transfer now.
    pub(super) fn grant(&mut self, account: &Account) -> bool {
        !self.holds_back()
            || account.pass == Some(Pass::Valid)
            || *self.overdrawn_by.get_or_insert(account.connection) == account.connection
    }

    pub fn has_passes(&self) -> bool {
        self.free_passes > 0
    }

    /// Returns `false` if all the passes are out.
    pub(super) fn issue_pass(&mut self, account: &mut Account) -> bool {
        if account.pass.is_none() {
            if !self.has_passes() {
                return false;
            }
            self.free_passes -= 1;
        }
        account.pass = Some(Pass::Valid);
        true
    }

    /// Charges an account for buffers of these sizes, in place of what it held before.
    #[inline]
    pub(super) fn settle(&mut self, account: &mut Account, buffers: [usize; 3]) {
        let bytes = buffers
            .into_iter()
            .filter(|&bytes| bytes > LARGE_BYTES)
            .sum();
        self.replace(&mut account.buffer_bytes, bytes);
        if account.is_clear() {
            self.overdrawn_by.take_if(|id| *id == account.connection);
            if account.pass.take_if(|pass| *pass == Pass::Used).is_some() {
                self.free_passes += 1;
            }
        }
    }

    /// Charges at least this much from now until the account is settled.
    pub(super) fn raise(&mut self, account: &mut Account, bytes: usize) {
        let bytes = bytes.max(account.buffer_bytes);
        self.replace(&mut account.buffer_bytes, bytes);
    }

    /// Sets room aside for a reply, or with zero gives it back.
    pub(super) fn promise(&mut self, account: &mut Account, bytes: usize) {
        self.replace(&mut account.promised_bytes, bytes);
    }

    #[inline]
    fn replace(&mut self, charged_bytes: &mut usize, bytes: usize) {
        self.held_bytes = self.held_bytes - std::mem::replace(charged_bytes, bytes) + bytes;
    }
}

impl Account {
    pub fn new(connection: usize) -> Self {
        Self {
            connection,
            buffer_bytes: 0,
            promised_bytes: 0,
            pass: None,
        }
    }

    #[inline]
    pub fn end_turn(&mut self) {
        self.pass = self.pass.and(Some(Pass::Used));
    }

    #[inline]
    pub fn is_clear(&self) -> bool {
        self.buffer_bytes + self.promised_bytes == 0
    }
}
