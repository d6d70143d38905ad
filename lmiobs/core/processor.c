/* Tells Python which build of the core this processor can run. No export holds it. */
#include "internal/real.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

/* Whether the processor has AVX2 and FMA, and the operating system keeps their registers. */
LMI_API int lmi_has_avx2(void) /* NOLINT(misc-use-internal-linkage) */
{
#if defined(__x86_64__)
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, kept_registers = 6;
    unsigned a = 0, b = 0, c = 0, d = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0)); /* NOLINT(portability-no-assembler) */
    return (a & kept_registers) == kept_registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#else
    return 0;
#endif
}
