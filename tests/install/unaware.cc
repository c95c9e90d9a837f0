// unaware.cc: allocates only inside the C++ runtime, and names neither malloc nor operator new.
#include <cstdio>
#include <stdexcept>

int main() {
    std::runtime_error copied("the runtime copies this text to the heap");
    std::puts(copied.what());
}
