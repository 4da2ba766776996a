//! The `camod` binary.

/// Every worker fills the cache and evicts from it. glibc's allocator reuses freed memory only for the
/// thread that took it, so there each worker would come to hold a cache's worth.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    camod::cli::camod()
}
