//! Which of a core's connections are due a turn, and which wait for something that they share.

use std::collections::VecDeque;

/// A connection is in each queue at most once. A turn that is not needed does no harm, so an
/// entry may outlive its connection.
#[derive(Debug, Default)]
pub struct Waiting {
    pub turn: Queue,
    pub backend: Queue,
    /// Those that are writing ahead, and want the kernel's whole send buffer.
    pub kernel_buffer: Queue,
    /// Those that `watch`, or deliver their last bytes, and so are given a turn now and then.
    pub events: Queue,
}

#[derive(Debug, Default)]
pub struct Queue {
    ids: VecDeque<usize>,
    present: Vec<bool>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    #[inline]
    pub fn push(&mut self, id: usize) {
        if id >= self.present.len() {
            self.present.resize(id + 1, false);
        }
        if !std::mem::replace(&mut self.present[id], true) {
            self.ids.push_back(id);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        self.ids.pop_front().inspect(|&id| self.present[id] = false)
    }
}
