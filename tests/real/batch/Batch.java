import java.io.*;
import java.nio.channels.FileChannel;
import java.nio.file.*;

public class Batch {
    public static void main(String[] arguments) throws Exception {
        Path go = Path.of("../go"), carry = Files.createTempDirectory("batch").resolve("carry");
        Files.writeString(carry, "0");
        try (var file = new RandomAccessFile("sums", "rw"); var log = new PrintStream("log")) {
            var sums = file.getChannel().map(FileChannel.MapMode.READ_WRITE, 0, 1 << 20).asLongBuffer();
            for (int round = 1;; round++) {
                long total = Long.parseLong(Files.readString(carry)) + round;
                Files.writeString(carry, Long.toString(total));
                for (int i = round % 512; i < sums.limit(); i += 512) sums.put(i, sums.get(i) + total);
                log.println(total);
                Files.writeString(Files.createDirectory(Path.of("part" + round)).resolve("total"), total + "\n");
                Files.move(Files.writeString(Path.of("new"), "" + total), Path.of("latest"), StandardCopyOption.ATOMIC_MOVE);
                file.getFD().sync();
                System.out.println("round " + round);
                if (!Files.exists(go)) Thread.sleep(20);
                else if (round >= Integer.parseInt(System.getenv("ROUNDS"))) break;
            }
        }
    }
}
