//! The slots that are taken, and those of them that no client waits for.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use slab::Slab;

use super::slot::FetchSlot;

/// A handle to a fetch in the background. Such a fetch takes only a free slot, and gives it up to
/// any other that finds none, unless a client has come to wait for it by then.
#[derive(Clone, Default)]
pub(crate) struct Background {
    /// Decided by whichever comes first: a client, or an eviction.
    is_awaited: Arc<OnceLock<bool>>,
}

impl Background {
    /// Makes it a fetch like any other. False if it has been given up already.
    pub(crate) fn promote(&self) -> bool {
        *self.is_awaited.get_or_init(|| true)
    }

    /// False if it has been promoted.
    pub(super) fn give_up(&self) -> bool {
        !*self.is_awaited.get_or_init(|| false)
    }
}

/// The fetches that hold a slot, by their index.
#[derive(Default)]
pub(super) struct Slots {
    all: Slab<Arc<FetchSlot>>,
    background: BTreeMap<usize, Background>,
}

impl Slots {
    pub(super) fn count(&self) -> usize {
        self.all.len()
    }

    pub(super) fn to_vec(&self) -> Vec<(usize, Arc<FetchSlot>)> {
        Vec::from_iter(
            self.all
                .iter()
                .map(|(index, slot)| (index, Arc::clone(slot))),
        )
    }

    pub(super) fn insert(
        &mut self,
        slot: &Arc<FetchSlot>,
        background: Option<&Background>,
    ) -> usize {
        let index = self.all.insert(Arc::clone(slot));
        if let Some(background) = background {
            self.background.insert(index, background.clone());
        }
        index
    }

    /// Frees a slot. False if it has been freed already, and its index may be another's.
    pub(super) fn remove(&mut self, index: usize, slot: &Arc<FetchSlot>) -> bool {
        let is_held = self
            .all
            .get(index)
            .is_some_and(|held| Arc::ptr_eq(held, slot));
        if is_held {
            self.all.try_remove(index);
            self.background.remove(&index);
        }
        is_held
    }

    /// Frees the slot of a background fetch, which the caller must end.
    pub(super) fn remove_background(&mut self) -> Option<Arc<FetchSlot>> {
        loop {
            let (index, background) = self.background.pop_first()?;
            if background.give_up() {
                return self.all.try_remove(index);
            }
        }
    }
}
