// Aligned, uninitialized storage for arrays that grow with the number of scenarios.
#pragma once

#include <cstddef>
#include <memory>
#include <new>

#include "util/simd.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace bvi {

// An array of T that is aligned to a cache line or, if it is large, to a huge page.
template <class T>
class AlignedBuffer {
 public:
  // Ensures a capacity of `count` elements. The contents are unspecified afterward.
  void reserve(Index count) {
    if (count <= capacity_) return;
    const std::size_t byte_count = static_cast<std::size_t>(count) * sizeof(T);
    const bool use_huge_pages = byte_count >= kMinHugePageBufferBytes;
    const Deleter deleter{std::align_val_t{use_huge_pages ? kHugePageBytes : kCacheLineBytes}};
    // Freeing first lowers the peak memory, and leaves a valid empty buffer if `new` throws.
    storage_.reset();
    capacity_ = 0;
    storage_ = Storage(::operator new(byte_count, deleter.alignment), deleter);
    capacity_ = count;
#if defined(MADV_HUGEPAGE)
    // The page faults on 4 kB pages would cost as much as several iterations.
    if (use_huge_pages) madvise(storage_.get(), byte_count, MADV_HUGEPAGE);
#endif
  }

  T* data() const { return static_cast<T*>(storage_.get()); }
  T& operator[](Index i) const { return data()[i]; }

 private:
  // The size of a cache line, which is also the alignment of the widest SIMD vector.
  static constexpr std::size_t kCacheLineBytes = 64;
  // The size of a transparent huge page on x86-64 Linux.
  static constexpr std::size_t kHugePageBytes = std::size_t{1} << 21;
  // A smaller buffer would waste too large a fraction of its memory on huge-page alignment.
  static constexpr std::size_t kMinHugePageBufferBytes = 2 * kHugePageBytes;

  struct Deleter {
    std::align_val_t alignment;
    void operator()(void* memory) const { ::operator delete(memory, alignment); }
  };
  using Storage = std::unique_ptr<void, Deleter>;

  Storage storage_{nullptr, Deleter{std::align_val_t{kCacheLineBytes}}};
  Index capacity_ = 0;
};

}  // namespace bvi
