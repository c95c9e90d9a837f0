// aware.go: uses the library through cgo, and says whose block malloc hands out.
package main

// #cgo pkg-config: tmmalloc
// #include <stdlib.h>
// #include <tmmalloc.h>
import "C"

func main() {
	println(C.tm_owns(C.malloc(1)))
}
