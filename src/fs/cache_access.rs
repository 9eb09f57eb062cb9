//! The caches of one view in the store: their keys, and the encoding of their notes.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::definition::ViewDefinition;
use super::names::ViewName;
use super::signature::signature;
use crate::error::SortfsError;
use crate::ingest::{EarlierSort, EarlierSortNote, MIN_STORED_RUN_BYTES};
use crate::manifest::{LinkRecheck, SortSpec};
use crate::sort::{RunSource, SortJob, SortedRun};
use crate::store::{CacheKey, CacheKind, CacheOffer, NodeId, RunCache};

/// Part of every recipe. It must change with the fields or the meaning of any note, so that the
/// notes of another release are never read.
const NOTE_VERSION: u32 = 1;

/// Work on fewer bytes than this is done again sooner than it is stored.
pub const MIN_CACHED_BYTES: u64 = MIN_STORED_RUN_BYTES;

/// A cache's note, with those of its runs that still exist.
pub struct FoundCache<Note> {
    /// The note.
    pub note: Note,
    /// The runs, in the places that they were offered in.
    pub runs: Vec<Option<Arc<SortedRun>>>,
}

/// Finds and offers the caches of one build.
#[derive(Clone)]
pub struct CacheAccess {
    caches: Arc<RunCache>,
    job: SortJob,
    view: Vec<u8>,
    /// A hash of the settings that shape runs.
    recipe: u64,
    inputs: Vec<NodeId>,
    has_served: Arc<AtomicBool>,
}

/// The name by which the store knows the view `name`.
pub fn view_label(name: &ViewName) -> Vec<u8> {
    [&name.directory.0.to_le_bytes(), name.name.as_bytes()].concat()
}

/// Whether `error` may come from a cached run that cannot be read back.
pub fn may_be_damage(error: &SortfsError) -> bool {
    matches!(error, SortfsError::Damaged(_) | SortfsError::Io { errno: libc::EIO, .. })
}

impl CacheAccess {
    /// The caches of the view of `definition`, which `job` builds by `spec`.
    pub fn new(
        caches: Arc<RunCache>,
        definition: &ViewDefinition,
        spec: &SortSpec,
        job: &SortJob,
    ) -> Self {
        let settings = SortSpec { live: false, recheck: LinkRecheck::Full, ..spec.clone() };
        // The mount's own stripes are in no manifest.
        let stripes = job.stripes.fingerprint();
        Self {
            caches,
            job: job.clone(),
            view: view_label(&definition.name),
            recipe: signature((NOTE_VERSION, format!("{settings:?}"), stripes)),
            inputs: definition.inputs.iter().map(|input| input.entry.id).collect(),
            has_served: Arc::default(),
        }
    }

    /// The key of the runs of `input`, which all views of the same settings share.
    fn input_key(&self, input: NodeId) -> CacheKey {
        CacheKey { node: input, kind: CacheKind::INPUT, recipe: self.recipe }
    }

    /// The key of a cache of the view as a whole, which goes with the view's first input.
    pub fn view_key(&self, kind: CacheKind) -> Option<CacheKey> {
        let node = *self.inputs.first()?;
        Some(CacheKey { node, kind, recipe: signature((self.recipe, &self.view, node)) })
    }

    /// The cache of `key`. Runs that are only indexes will read from `source`.
    pub fn find<Note: DeserializeOwned>(
        &self,
        key: CacheKey,
        source: Option<&Arc<dyn RunSource>>,
    ) -> Option<FoundCache<Note>> {
        let contents = self.caches.find(key, source)?;
        self.note_served();
        Some(FoundCache { note: postcard::from_bytes(&contents.note).ok()?, runs: contents.runs })
    }

    /// Notes that the build has taken runs over from a cache or from another build.
    pub fn note_served(&self) {
        self.has_served.store(true, Relaxed);
    }

    /// Whether the build has taken anything over, which may be the cause if it meets damage.
    pub fn has_served(&self) -> bool {
        self.has_served.load(Relaxed)
    }

    /// Offers `note` and `runs` as the cache of `key`, if they are still `current`.
    pub fn offer(
        &self,
        key: CacheKey,
        note: &impl Serialize,
        runs: Vec<Arc<SortedRun>>,
        is_current: impl FnOnce() -> bool,
    ) {
        let offer = CacheOffer {
            key,
            view: self.view.clone(),
            note: postcard::to_stdvec(note).expect("numbers and lists can be encoded"),
            runs,
            stripes: self.job.stripes.clone(),
            // A view under a limit needs no disk, and many are asked once and then removed.
            is_deferred: self.job.limit.is_some(),
        };
        // The offer of a cancelled build would displace that of the build which replaces it.
        self.caches.offer(offer, || self.job.progress.check_cancelled().is_ok() && is_current());
    }

    /// Removes the cache of `key`, if there is one.
    pub fn discard(&self, key: CacheKey) {
        self.caches.discard(key).unwrap_or_else(|error| log::warn!("a cache stays: {error}"));
    }

    /// Removes every cache that the view may have used.
    pub fn discard_all(&self) {
        let of_inputs = self.inputs.iter().map(|&input| self.input_key(input));
        let of_view = [CacheKind::PASSES, CacheKind::COUNT].map(|kind| self.view_key(kind));
        of_inputs.chain(of_view.into_iter().flatten()).for_each(|key| self.discard(key));
    }

    /// The last sort of `input`, and what its maker noted of the bytes that it sorted.
    pub fn find_input<Bytes: DeserializeOwned>(
        &self,
        input: NodeId,
        source: Option<&Arc<dyn RunSource>>,
    ) -> Option<(EarlierSort, Bytes)> {
        let found = self.find::<(EarlierSortNote, Bytes)>(self.input_key(input), source)?;
        let (sort, bytes) = found.note;
        Some((EarlierSort::from_note(sort, &found.runs), bytes))
    }

    /// Offers the `sort` of `input`, which has `size` bytes, with a note of the `bytes` it sorted.
    pub fn offer_input(
        &self,
        input: NodeId,
        size: u64,
        sort: &EarlierSort,
        bytes: &impl Serialize,
        is_current: impl FnOnce() -> bool,
    ) {
        let key = self.input_key(input);
        // The runs of a compressed input cover more than its size.
        if size.max(sort.covered_bytes()) < MIN_CACHED_BYTES {
            return self.discard(key);
        }
        let mut runs = Vec::new();
        let note = sort.to_note(&mut runs);
        self.offer(key, &(note, bytes), runs, is_current);
    }
}
