/* promise.pml: assertions with names, so that a test can tell which one a bug has broken.
 * A promise is a global bool that starts true. */
inline keep(promise, condition) {
    atomic { promise = (condition); assert(promise) }
}
