program heat
    implicit none
    real(8) :: field(2000), earlier(2000)
    integer :: round, least, i
    character(16) :: text
    logical :: go

    call get_environment_variable("ROUNDS", text)
    read (text, *) least
    field = [(sin(i * 0.1d0), i = 1, size(field))]
    open (10, file="history", status="new")
    open (11, file="sums", access="direct", recl=8 * size(field), status="new")
    open (12, form="unformatted", status="scratch")
    write (12) field
    do i = 1, 8
        write (11, rec=i) field
    end do
    do round = 1, huge(round) - 1
        rewind (12)
        read (12) field
        field = (cshift(field, 1) + cshift(field, -1)) / 2
        rewind (12)
        write (12) field
        read (11, rec=mod(round, 8) + 1) earlier
        write (11, rec=mod(round, 8) + 1) earlier + field
        write (10, *) round, field(1:100)
        open (13, file="restart", form="unformatted", status="replace")
        write (13) field
        close (13)
        print "(a, i0)", "round ", round
        flush (6)
        inquire (file="../go", exist=go)
        if (go .and. round >= least) exit
        if (.not. go) call execute_command_line("sleep 0.02")
    end do
end program
