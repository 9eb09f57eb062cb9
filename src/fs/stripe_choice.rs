//! Chooses the stripes that take a file's blocks: those that its manifests name, or else those of
//! the mount, or else the store's own directory.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::config::FilesystemConfig;
use super::link::resolve_outside_mount;
use crate::error::{Result, SortfsError};
use crate::manifest::SortSpec;
use crate::store::Store;
use crate::stripe::{Stripe, StripeSet, StripeTraffic};
use crate::sys::storage::DiskCapacity;

/// Turns the names of stripes into the stripes of one store.
#[derive(Clone)]
pub struct StripeChooser {
    store: Arc<Store>,
    config: Arc<FilesystemConfig>,
}

impl StripeChooser {
    /// A chooser for `store`. The mount's own stripes are checked now, while there is someone to
    /// tell of a mistake.
    pub fn new(store: Arc<Store>, config: Arc<FilesystemConfig>) -> Result<Self> {
        let mount_spec = SortSpec::resolve(&[&config.manifest]).ok();
        let chooser = Self { store, config };
        chooser.choose(None, Arc::default())?;
        chooser.choose(mount_spec.as_ref(), Arc::default())?;
        Ok(chooser)
    }

    /// The stripe in `directory`, which is added to the store if it is new.
    pub fn stripe(&self, directory: &Path) -> Result<Arc<Stripe>> {
        match resolve_outside_mount(directory, &self.config.mountpoint) {
            Some(resolved) => self.store.stripe(&resolved),
            None => Err(SortfsError::Invalid(format!(
                "the stripe {} is inside the mount; name a directory on a disk",
                directory.display()
            ))),
        }
    }

    /// Whether `spec` or the mount names any stripe.
    pub fn names_stripes(&self, spec: &SortSpec) -> bool {
        !spec.stripes.is_empty() || !self.config.stripes.is_empty()
    }

    /// Where blocks go under `spec`, or under the mount's own settings. `traffic` counts them.
    pub fn choose(
        &self,
        spec: Option<&SortSpec>,
        traffic: Arc<StripeTraffic>,
    ) -> Result<Arc<StripeSet>> {
        let mut weighted = Vec::new();
        for named in spec.iter().flat_map(|spec| &spec.stripes) {
            weighted.push((self.stripe(&named.path)?, named.weight));
        }
        if weighted.is_empty() {
            for directory in &self.config.stripes {
                weighted.push((self.stripe(directory)?, 1.0));
            }
        }
        if weighted.is_empty() {
            weighted.push((self.stripe(&self.store.directory)?, 1.0));
        }
        let mut stripes = self.store.stripe_set(weighted);
        stripes.traffic = traffic;
        stripes.compress = spec.and_then(|spec| spec.compress);
        stripes.block_size = spec.and_then(|spec| spec.block_size);
        Ok(Arc::new(stripes))
    }

    /// The store's own directory, alone.
    pub fn beside_catalog(&self) -> Result<Arc<StripeSet>> {
        let home = self.store.stripe(&self.store.directory)?;
        Ok(Arc::new(self.store.stripe_set(vec![(home, 1.0)])))
    }

    /// The capacity of the disks that take blocks under `spec` or hold some, each counted once.
    pub fn capacity(&self, spec: Option<&SortSpec>) -> DiskCapacity {
        let chosen = self.choose(spec, Arc::default());
        let mut devices = HashSet::new();
        let mut sum = DiskCapacity::default();
        for stripe in self.store.stripes() {
            let is_chosen = chosen.as_ref().map_or(true, |set| set.weight(stripe.id).is_some());
            // The store's directory holds the manifests even when all other blocks go elsewhere.
            let holds_inputs =
                stripe.directory() != self.store.directory && stripe.counts().stored > 0;
            if (is_chosen || holds_inputs)
                && let Ok(metadata) = stripe.directory().metadata()
                && devices.insert(metadata.dev())
                && let Ok(capacity) = stripe.capacity()
            {
                sum.total += capacity.total;
                sum.available += capacity.available;
            }
        }
        sum
    }
}
