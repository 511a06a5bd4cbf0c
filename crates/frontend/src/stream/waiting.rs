//! Which of a core's connections are due a turn, and which wait for something that they share.

use std::collections::VecDeque;

/// A connection is in each queue at most once. A turn that is not needed does no harm, so an
/// entry may outlive its connection.
#[derive(Debug, Default)]
pub struct Waiting {
    pub turn: Queue,
    pub backend: Queue,
    pub memory: Queue,
    /// Those of them that need no more than a pass.
    pub pass: Queue,
    /// Those that `watch`, or deliver their last bytes, and so are given a turn now and then.
    pub events: Queue,
}

#[derive(Debug, Default)]
pub struct Queue {
    ids: VecDeque<usize>,
    present: Vec<bool>,
    from_back: bool,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.ids.iter().copied()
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

    /// Takes the oldest and the newest by turns: nobody starves, and a newcomer does not wait
    /// behind a crowd that has stalled.
    pub fn pop_either_end(&mut self) -> Option<usize> {
        self.from_back = !self.from_back;
        if self.from_back {
            self.ids.pop_back().inspect(|&id| self.present[id] = false)
        } else {
            self.pop()
        }
    }
}
