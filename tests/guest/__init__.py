"""A machine in QEMU whose power the tests may cut. It needs no KVM and has no network device."""
