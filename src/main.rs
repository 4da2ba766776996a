//! The `camod` binary.

/// Every worker fills the cache and evicts from it. glibc's allocator reuses freed memory only for the
/// thread that took it, so there each worker would come to hold a cache's worth. The settings of this one are in
/// `.cargo/config.toml`.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    camod::cli::camod()
}
