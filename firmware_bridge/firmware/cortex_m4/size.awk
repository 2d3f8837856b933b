# Reads `size`'s two lines and then GCC's stack usage files. Fails if the core is over a limit.
# The core has no recursion, so the sum of all functions' frames bounds the stack.
NR == 2 { flash = $1 + $2; static = $2 + $3 }
NR > 2 { stack += $(NF - 1); unbounded += ($NF == "dynamic") }
END {
    printf "Cortex-M4 flash: %d bytes (limit %d)\n", flash, flash_limit
    printf "Cortex-M4 RAM: %d bytes (limit %d): %d static, at most %d of stack\n", static + stack, ram_limit, static, stack
    exit !flash || unbounded || flash > flash_limit || static + stack > ram_limit
}
